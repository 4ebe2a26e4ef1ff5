// The 3 x 3 median with repeated edges. See median.py.
#include "simd.h"

constexpr i64 STRIP_ROWS = 6;

struct Sorted { Vec low, mid, high; };

INLINE Vec middle(Vec a, Vec b, Vec c) { return max(min(a, b), min(max(a, b), c)); }
INLINE Sorted sorted(Vec a, Vec b, Vec c) { return {min(min(a, b), c), middle(a, b, c), max(max(a, b), c)}; }
INLINE Vec median(Sorted a, Sorted b, Sorted c) {
  return middle(max(max(a.low, b.low), c.low), middle(a.mid, b.mid, c.mid), min(min(a.high, b.high), c.high));
}

constexpr int from_left(int i) { return i ? i - 1 : 0; }
constexpr int from_right(int i) { return i + 1 < LANES ? i + 1 : i; }

// Goes down one vector of a band. Two rows at a time share the work on the rows between them.
template <bool AT_LEFT, bool AT_RIGHT>
INLINE void filter_strip(const real* const* rows, real* const* outs, i64 x) {
  auto read = [=](int r) {
    const real* at = rows[r] + x;
    const Vec here = load(at);
    return sorted(here, AT_LEFT ? shuffle<from_left>(here, here) : in_register(load(at - 1)),
                  AT_RIGHT ? shuffle<from_right>(here, here) : in_register(load(at + 1)));
  };
  Sorted above = read(0), upper = read(1);
  UNROLL for (int r = 0; r < STRIP_ROWS; r += 2) {
    const Sorted lower = read(r + 2);
    store(outs[r] + x, median(upper, lower, above));
    const Sorted below = read(r + 3);
    store(outs[r + 1] + x, median(upper, lower, below));
    above = lower, upper = below;
  }
}

// The width must be more than LANES. With `squares`, `out` gets what the median removes.
extern "C" void median3(const real* images, real* out, real* squares, i64 problems, i64 channels,
                        i64 height, i64 width, int threads) {
  const i64 bands = ceil_div(height, STRIP_ROWS), tasks = problems * channels * bands;
  Scratch partial(tasks);
  PARALLEL {
    Scratch unused(width);
    SHARED_LOOP for (i64 task = 0; task < tasks; task++) {
      const i64 top = task / bands * height, first = task % bands * STRIP_ROWS;
      const real* rows[STRIP_ROWS + 2];
      real* outs[STRIP_ROWS];
      for (i64 r = 0; r < STRIP_ROWS + 2; r++)
        rows[r] = images + (top + min(max<i64>(first + r - 1, 0), height - 1)) * width;
      for (i64 r = 0; r < STRIP_ROWS; r++)
        outs[r] = first + r < height ? out + (top + first + r) * width : unused;
      filter_strip<true, false>(rows, outs, 0);
      for (i64 x = LANES; x + LANES < width; x += LANES) filter_strip<false, false>(rows, outs, x);
      filter_strip<false, true>(rows, outs, width - LANES);
      if (squares) partial[task] = subtract(rows[1], outs[0], outs[0], min(STRIP_ROWS, height - first) * width);
    }
  }
  if (squares) add_up(partial, squares, problems, channels * bands);
}
