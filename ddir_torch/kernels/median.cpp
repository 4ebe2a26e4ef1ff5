// The 3 x 3 median with repeated edges. See median.py.
#include "simd.h"

INLINE Vec middle(Vec a, Vec b, Vec c) { return max(min(a, b), min(max(a, b), c)); }

extern "C" void median3(const real* images, real* out, i64 planes, i64 height, i64 width, int threads) {
  const i64 stride = whole_vectors(width) + 2 * LANES;
  PARALLEL {
    Scratch sorted(3 * stride);
    real *low = sorted + LANES, *mid = low + stride, *high = mid + stride;
    SHARED_LOOP for (i64 task = 0; task < planes * height; task++) {
      const real* row = images + task * width;
      const real* above = task % height ? row - width : row;
      const real* below = (task + 1) % height ? row + width : row;
      for (i64 x = 0; x < width; x += LANES) {
        const i64 n = width - x;
        Vec a = load_some(above + x, n), b = load_some(row + x, n), c = load_some(below + x, n);
        store(low + x, min(min(a, b), c));
        store(mid + x, middle(a, b, c));
        store(high + x, max(max(a, b), c));
      }
      for (real* line = low; line <= high; line += stride) {
        line[-1] = line[0];
        line[width] = line[width - 1];
      }
      for (i64 x = 0; x < width; x += LANES) {
        Vec a = max(max(load(low + x - 1), load(low + x)), load(low + x + 1));
        Vec b = middle(load(mid + x - 1), load(mid + x), load(mid + x + 1));
        Vec c = min(min(load(high + x - 1), load(high + x)), load(high + x + 1));
        store_some(out + task * width + x, middle(a, b, c), width - x);
      }
    }
  }
}
