// Extend volumes past their edges, and fold such extensions back. A plane is a volume of depth 1.
#include "boundary.h"

// The sizes are those of the volumes without their margins, which lie before and after each axis.
#define SIZES i64 volumes, i64 depth, i64 height, i64 width, i64 front, i64 back, i64 top, i64 bottom, i64 left, i64 right

struct Sources : ScratchOf<i64> {
  i64 length;
  Sources(i64 size, i64 before, i64 after, i64 mode) : ScratchOf(before + size + after), length(before + size + after) {
    for (i64 i = 0; i < length; i++) (*this)[i] = source(i - before, size, mode);
  }
};

extern "C" void pad(const real* images, real* out, SIZES, i64 mode, int threads) {
  const Sources zs(depth, front, back, mode), ys(height, top, bottom, mode), xs(width, left, right, mode);
  PARALLEL SHARED_LOOP for (i64 plane = 0; plane < volumes * zs.length; plane++)
    for (i64 y = 0; y < ys.length; y++) {
      const real* from = images + ((plane / zs.length * depth + zs[plane % zs.length]) * height + ys[y]) * width;
      real* to = out + (plane * ys.length + y) * xs.length;
      for (i64 x = 0; x < left; x++) to[x] = from[xs[x]];
      memcpy(to + left, from, width * sizeof(real));
      for (i64 x = left + width; x < xs.length; x++) to[x] = from[xs[x]];
    }
}

extern "C" void fold(const real* images, real* out, SIZES, i64 mode, int threads) {
  const Sources zs(depth, front, back, mode), ys(height, top, bottom, mode), xs(width, left, right, mode);
  PARALLEL SHARED_LOOP for (i64 plane = 0; plane < volumes * depth; plane++) {
    memset(out + plane * height * width, 0, height * width * sizeof(real));
    for (i64 z = 0; z < zs.length; z++)
      for (i64 y = 0; y < ys.length && zs[z] == plane % depth; y++) {
        const real* from = images + ((plane / depth * zs.length + z) * ys.length + y) * xs.length;
        real* to = out + (plane * height + ys[y]) * width;
        _Pragma("omp simd") for (i64 x = 0; x < width; x++) to[x] += from[left + x];
        for (i64 x = 0; x < left; x++) to[xs[x]] += from[x];
        for (i64 x = left + width; x < xs.length; x++) to[xs[x]] += from[x];
      }
  }
}
