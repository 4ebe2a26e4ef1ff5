// The 3 x 3 median with repeated edges. A window that holds NaN gives NaN.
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
// `min` and `max` lose NaN, but `total` does not.
template <bool AT_LEFT, bool AT_RIGHT>
INLINE void filter_strip(const real* const* rows, real* const* outs, i64 x, Vec& total) {
  auto read = [&](int r) {
    const real* at = rows[r] + x;
    const Vec here = load(at);
    total += here;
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

static void spread_nan(const real* const* rows, real* const* outs, i64 width) {
  for (i64 r = 0; r < STRIP_ROWS; r++)
    for (i64 above = 0; above < 3; above++)
      for (i64 x = 0; x < width; x++)
        if (const real value = rows[r + above][x]; value != value)
          outs[r][max<i64>(x - 1, 0)] = outs[r][x] = outs[r][min(x + 1, width - 1)] = value;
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
      Vec total{};
      filter_strip<true, false>(rows, outs, 0, total);
      for (i64 x = LANES; x + LANES < width; x += LANES) filter_strip<false, false>(rows, outs, x, total);
      filter_strip<false, true>(rows, outs, width - LANES, total);
      if (const real sum = sum_lanes(total); sum != sum) spread_nan(rows, outs, width);
      if (squares) partial[task] = subtract(rows[1], outs[0], outs[0], min(STRIP_ROWS, height - first) * width);
    }
  }
  if (squares) add_up(partial, squares, problems, channels * bands);
}
