// Correlation with an outer product of taps, the boundary included. See correlation.py.
#include "simd.h"

enum Mode { ZEROS, CIRCULAR, SYMMETRIC, REFLECT };

// The index that i repeats on an axis of n, or -1 for a zero.
INLINE i64 source(i64 i, i64 n, i64 mode) {
  if (i >= 0 && i < n) return i;
  if (mode == ZEROS) return -1;
  if (mode == SYMMETRIC) return mirrored(i, n);
  const i64 period = mode == CIRCULAR || n == 1 ? n : 2 * n - 2;
  i = (i % period + period) % period;
  return i < n ? i : period - i;
}

template <int VECTORS>
INLINE void mix_vectors(const real* const* rows, const real* taps, i64 count, real* out, i64 x) {
  Vec sums[VECTORS] = {};
  for (i64 t = 0; t < count; t++)
    UNROLL for (int v = 0; v < VECTORS; v++) sums[v] += taps[t] * load(rows[t] + x + v * LANES);
  UNROLL for (int v = 0; v < VECTORS; v++) store(out + x + v * LANES, sums[v]);
}

// out = sum of taps[t] * rows[t]. The last vector overlaps the one before it.
static void mix_rows(const real* const* rows, const real* taps, i64 count, real* out, i64 width) {
  i64 x = 0;
  for (; x + 8 * LANES <= width; x += 8 * LANES) mix_vectors<8>(rows, taps, count, out, x);
  if (width >= LANES)
    for (; x < width; x += LANES) mix_vectors<1>(rows, taps, count, out, min(x, width - LANES));
  for (; x < width; x++) {
    out[x] = 0;
    for (i64 t = 0; t < count; t++) out[x] += taps[t] * rows[t][x];
  }
}

extern "C" void separable(const real* images, const real* down, const real* across, real* out,
                          i64 planes, i64 height, i64 width, i64 out_height, i64 out_width,
                          i64 tall, i64 wide, i64 top, i64 left, i64 mode, int threads) {
  const i64 right = out_width + wide - 1 - left - width;
  PARALLEL {
    Scratch zeros(width), buffer(whole_vectors(left) + width + right);
    real* line = buffer + whole_vectors(left);
    const real **rows = new const real*[tall + wide], **shifts = rows + tall;
    for (i64 t = 0; t < wide; t++) shifts[t] = line - left + t;
    SHARED_LOOP for (i64 task = 0; task < planes * out_height; task++) {
      const i64 plane = task / out_height, y = task % out_height;
      for (i64 t = 0; t < tall; t++) {
        const i64 row = source(y - top + t, height, mode);
        rows[t] = row < 0 ? zeros + 0 : images + (plane * height + row) * width;
      }
      mix_rows(rows, down + plane * tall, tall, line, width);
      if (mode != ZEROS) {
        for (i64 x = -left; x < 0; x++) line[x] = line[source(x, width, mode)];
        for (i64 x = width; x < width + right; x++) line[x] = line[source(x, width, mode)];
      }
      mix_rows(shifts, across + plane * wide, wide, out + task * out_width, out_width);
    }
    delete[] rows;
  }
}
