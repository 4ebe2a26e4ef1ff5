// Projection by gridding, and its exact transpose. See __init__.py.
// The image's spectrum is never whole: LANES of its columns are transformed, and while they are in the
// cache, each sample that they touch gets their share.
#include "fft.h"

struct Sizes { i64 height, width, cells, views, tall, wide, length, count; };

INLINE Vec lane_numbers() {
  Vec v;
  UNROLL for (int lane = 0; lane < LANES; lane++) v[lane] = lane;
  return v;
}
INLINE Vec rounded(Vec x) {
  constexpr real ROUNDER = sizeof(real) == 4 ? 0x3p22 : 0x3p51;
  return x + ROUNDER - ROUNDER;
}

// sin(πx)/πx for |x| < ¾, by Taylor's series.
INLINE Vec sinc(Vec x) {
  const Vec square = x * x * real(9.869604401089358);
  Vec sum = splat(1);
  UNROLL for (int n = sizeof(real) == 4 ? 14 : 24; n; n -= 2) sum = 1 - sum * square * real(1.0 / (n * (n + 1)));
  return sum;
}

// Lane i of the result is the sum of v[i]'s lanes.
template <int B = 1> INLINE Vec sums(Vec* v) {
  UNROLL for (int i = 0; i < LANES; i += 2 * B)
    v[i] = shuffle<swapped_lane<B, 0>>(v[i], v[i + B]) + shuffle<swapped_lane<B, 1>>(v[i], v[i + B]);
  if constexpr (2 * B < LANES) return sums<2 * B>(v);
  return v[0];
}

// LANES neighbours on a view's line, from the frequency `first` on, and their weights in a block of columns.
struct Samples {
  i64 first, count;
  alignas(64) real down[4][LANES];
  Vec across[LANES + 2];  // they are written in fours
  alignas(64) Int top[LANES];
};

// `spectra` holds, for each block of LANES frequencies, a column over the image's rows; `polar`, over the views.
struct Gridding {
  const Sizes n;
  const real *const steps, *const series, *const row_gains, *const column_gains;
  const i64 blocks, rows, views, polar_blocks;  // `rows` and `views` are padded to whole strips
  const real scale;
  Complex *const spectra, *const polar;
  const Transform along, down, detector;

  Gridding(const Sizes& n, const real* steps, const real* tables, double spacing, real* spectra, real* polar)
      : n(n), steps(steps), series(tables), row_gains(tables + TERMS), column_gains(row_gains + n.height),
        blocks(ceil_div(n.wide / 2 + 1, LANES)), rows(ceil_div(n.height, STRIP) * STRIP),
        views(ceil_div(n.views, STRIP) * STRIP), polar_blocks(ceil_div(max(n.length / 2 + 1, n.count), LANES)),
        scale(0.5 / (spacing * n.length)), spectra((Complex*)spectra), polar((Complex*)polar), along(n.wide),
        down(n.tall), detector(n.length) {}

  // Of four vectors of distances at once, since each step waits for the one before.
  template <class Distance> inline void window(Vec* out, Distance distance) const {
    Vec q[4], value[4];
    UNROLL for (int i = 0; i < 4; i++) q[i] = max(1 - distance(i) * distance(i) * real(0.25), Vec{}), value[i] = splat(series[TERMS - 1]);
    UNROLL for (int k = TERMS - 2; k >= 0; k--)
      UNROLL for (int i = 0; i < 4; i++) value[i] = value[i] * q[i] + series[k];
    UNROLL for (int i = 0; i < 4; i++) out[i] = value[i] * q[i];
  }

  // Multiplies a strip of views by the pixel's footprint and the phase of their shift, or its conjugate.
  void turn(i64 strip, real sign) const {
    for (i64 block = 0; block < ceil_div(n.count, LANES); block++)
      for (i64 view = strip; view < min(strip + STRIP, n.views); view++) {
        const Vec k = min(real(block * LANES) + lane_numbers(), splat(n.count));
        const Vec footprint = sinc(k * steps[view]) * sinc(k * steps[n.views + view]);
        const Vec turns = k * steps[2 * n.views + view], t = turns - rounded(turns), rest = real(0.5) - magnitude(t);
        const Vec sin = t * sinc(t), cos = rest * sinc(rest);  // of half the phase, over π
        const Vec gain = k < real(n.count) ? footprint * footprint * (scale * real(9.869604401089358)) : Vec{};
        Complex& value = polar[block * views + view];
        value = times(value, gain * (cos * cos - sin * sin), gain * (2 * sign) * sin * cos);
      }
  }

  // Calls visit(a view's samples, its place in `polar`) for all that touch this block. A negative frequency
  // stands for the conjugate of its opposite, whose taps in the other half plane these are.
  template <class Visit> inline void each_line(i64 block, Visit visit) const {
    const real last = n.count - 1;
    Samples at;
    for (i64 line = 0; line < 2 * n.views; line++) {
      const i64 view = line / 2;
      const real left = block * LANES - line % 2 * n.wide;  // the spectrum repeats
      const real dy = steps[view] * n.tall, dx = steps[n.views + view] * n.wide, per = 1 / (dx ? dx : real(1e-20));
      const real one = (left - 2) * per, other = (left + LANES + 1) * per;
      const real low = __builtin_ceil(max(min(one, other), -last)), high = __builtin_floor(min(max(one, other), last));
      if (!(low <= high)) continue;
      for (at.first = low; at.first <= high; at.first += LANES) {
        at.count = min<i64>(high - at.first + 1, LANES);
        const Vec k = min(real(at.first) + lane_numbers(), splat(high)), y = k * dy, top = rounded(y - real(1.5));
        window((Vec*)at.down, [&](int i) { return top + real(i) - y; });
        for (i64 s = 0; s < at.count; s += 4)
          window(at.across + s, [&](int i) { return lane_numbers() - (real(at.first + s + i) * dx - left); });
        *(Ints*)at.top = __builtin_convertvector(max(top < 0 ? top + real(n.tall) : top, Vec{}), Ints);
        const real* const soon = entry(polar + view + 3, at.first);
        __builtin_prefetch(soon), __builtin_prefetch(soon + LANES);
        visit(at, polar + view);
      }
    }
  }
  inline real* entry(Complex* view, i64 k) const {
    const uint64_t size = k < 0 ? -k : k;
    return (real*)(view + size / LANES * views) + size % LANES;
  }

  // Calls visit(a frequency beyond the detector's, the one that it falls on, the sign of its imaginary part,
  // how often it does) for a strip of views.
  template <class Visit> inline void each_alias(i64 strip, Visit visit) const {
    for (i64 k = n.length / 2 + 1; k < n.count; k++) {
      const i64 rest = k % n.length, low = min(rest, n.length - rest);
      for (Complex* view = polar + strip; view < polar + strip + STRIP; view++)
        visit(entry(view, k), entry(view, low), low == rest ? 1 : -1, 2 * low % n.length ? 1 : 2);
    }
  }

  void interpolate(i64 block, const Complex* column) const {
    each_line(block, [&](const Samples& at, Complex* view) {
      Vec re[LANES], im[LANES];
      for (int s = 0; s < LANES; s++) {
        Complex sum{};
        if (s < at.count) {
          UNROLL for (int i = 0; i < 4; i++) sum = sum + at.down[i][s] * column[at.top[s] + i];
          sum = {sum.re * at.across[s], sum.im * at.across[s]};
        }
        re[s] = sum.re, im[s] = sum.im;
      }
      const Vec reals = sums(re), imaginaries = sums(im);
      for (i64 s = 0, k = at.first; s < at.count; s++, k++) {
        real* const to = entry(view, k);
        to[0] += k ? reals[s] : 2 * reals[s], to[LANES] += k < 0 ? -imaginaries[s] : imaginaries[s];
      }
    });
  }

  void spread(i64 block, Complex* column) const {
    each_line(block, [=](const Samples& at, Complex* view) {
      for (i64 s = 0, k = at.first; s < at.count; s++, k++) {
        const real* const from = entry(view, k);
        const Vec across = at.across[s];
        const Complex value{from[0] * across, (k < 0 ? -from[LANES] : from[LANES]) * across};
        UNROLL for (int i = 0; i < 4; i++) {
          Complex& to = column[at.top[s] + i];
          to = to + at.down[i][s] * value;
        }
      }
    });
  }

  // The transforms have the image's middle at index 0. Calls visit(index in the image, in the transform).
  template <class Visit> INLINE void each_centred(i64 side, i64 length, Visit visit) {
    const i64 half = side / 2;
    _Pragma("omp simd") for (i64 i = 0; i < half; i++) visit(i, i + length - half);
    _Pragma("omp simd") for (i64 i = half; i < side; i++) visit(i, i - half);
  }
  i64 longest() const { return whole_vectors(max(max(n.tall, n.wide), n.length)); }
};

extern "C" void project(const real* images, real* data, real* spectra, real* polar, const real* steps,
                        const real* tables, const Sizes* sizes, double spacing, i64 planes, int threads) {
  const Sizes n = *sizes;
  const Gridding g(n, steps, tables, spacing, spectra, polar);
  constexpr i64 PASSES = LANES < 4 ? 3 : 2;  // blocks that share a sample are in different passes
  PARALLEL {
    ScratchOf<Complex> z(g.longest()), ordered(n.tall + 3);
    Scratch strip(STRIP * n.wide);
    for (i64 plane = 0; plane < planes; plane++) {
      SHARED_LOOP for (i64 top = 0; top < n.height; top += STRIP) {
        for (i64 y = top; y < min(top + STRIP, n.height); y++) {
          const real *from = images + (plane * n.height + y) * n.width, *gains = g.column_gains, gain = g.row_gains[y];
          real* to = strip + (y - top) * n.wide;
          g.each_centred(n.width, n.wide, [=](i64 i, i64 j) { to[j] = from[i] * gain * gains[i]; });
        }
        rows_forward(g.along, strip, n.height - top, n.wide, z, g.spectra + top, g.rows);
      }
      SHARED_LOOP for (i64 block = 0; block < g.polar_blocks; block++)
        memset((void*)(g.polar + block * g.views), 0, g.views * sizeof(Complex));
      for (i64 pass = 0; pass < PASSES; pass++) {
        _Pragma("omp for schedule(dynamic)") for (i64 block = pass; block < g.blocks; block += PASSES) {
          Complex *const column = z, *const from = g.spectra + block * g.rows;
          memset((void*)(column + (n.height + 1) / 2), 0, (n.tall - n.height) * sizeof(Complex));
          g.each_centred(n.height, n.tall, [=](i64 i, i64 j) { column[j] = from[i]; });
          if (!block || block == g.blocks - 1) {  // the first and the last frequency lie in both half planes
            const Vec k = real(block * LANES) + lane_numbers(), last = splat(n.wide / 2);
            const Vec share = k > last ? Vec{} : (k == 0) | (k == last) ? splat(0.5) : splat(1);
            for (i64 y = 0; y < n.tall; y++) column[y] = {column[y].re * share, column[y].im * share};
          }
          g.down.forward(column);
          for (i64 k = 0; k < n.tall + 3; k++) ordered[k] = column[g.down.place[k < n.tall ? k : k - n.tall]];
          g.interpolate(block, ordered);
        }
      }
      SHARED_LOOP for (i64 view = 0; view < n.views; view += STRIP) {
        g.turn(view, -1);
        for (i64 v = view; v < view + STRIP; v++) *g.entry(g.polar + v, n.length / 2) *= 2;  // as its opposite does
        g.each_alias(view, [](real* high, real* low, real sign, real times) {
          low[0] += times * high[0], low[LANES] += sign * high[LANES];
        });
        rows_back(g.detector, data + (plane * n.views + view) * n.cells, n.views - view, n.cells, z, g.polar + view, g.views);
      }
    }
  }
}

extern "C" void back_project(const real* data, real* images, real* spectra, real* polar, const real* steps,
                             const real* tables, const Sizes* sizes, double spacing, i64 planes, int threads) {
  const Sizes n = *sizes;
  const Gridding g(n, steps, tables, spacing, spectra, polar);
  PARALLEL {
    ScratchOf<Complex> z(g.longest()), ordered(n.tall + 3);
    Scratch strip(STRIP * n.wide);
    for (i64 plane = 0; plane < planes; plane++) {
      SHARED_LOOP for (i64 view = 0; view < n.views; view += STRIP) {
        rows_forward(g.detector, data + (plane * n.views + view) * n.cells, n.views - view, n.cells, z, g.polar + view, g.views);
        g.each_alias(view, [](real* high, real* low, real sign, real) { high[0] = low[0], high[LANES] = sign * low[LANES]; });
        g.turn(view, 1);
      }
      _Pragma("omp for schedule(dynamic)") for (i64 block = 0; block < g.blocks; block++) {
        Complex *const column = z, *const to = g.spectra + block * g.rows;
        ordered.clear();
        g.spread(block, ordered);
        for (i64 k = 0; k < n.tall; k++) column[g.down.place[k]] = k < 3 ? ordered[k] + ordered[k + n.tall] : ordered[k];
        g.down.back(column);
        g.each_centred(n.height, n.tall, [=](i64 i, i64 j) { to[i] = column[j]; });
        memset((void*)(to + n.height), 0, (g.rows - n.height) * sizeof(Complex));
      }
      SHARED_LOOP for (i64 top = 0; top < n.height; top += STRIP) {
        rows_back(g.along, strip, n.height - top, n.wide, z, g.spectra + top, g.rows);
        for (i64 y = top; y < min(top + STRIP, n.height); y++) {
          const real *from = strip + (y - top) * n.wide, *gains = g.column_gains, gain = g.row_gains[y];
          real* to = images + (plane * n.height + y) * n.width;
          g.each_centred(n.width, n.wide, [=](i64 i, i64 j) { to[i] = from[j] * gain * gains[i]; });
        }
      }
    }
  }
}
