// The 2-D Fourier or, if COSINE, cosine transform, and the fit in it. See transform.py.
// Columns are transformed in strips. Their frequencies, a vector at a time, then make the lanes of
// the transform along the rows, in which they are changed and sent back while still in the cache.
#include "fft.h"

// Strips and blocks cut across the rows, so the processor does not foresee the next one.
INLINE void fetch_next(const real* at) {
  UNROLL for (int i = 0; i < 2 * LANES; i += LINE) fetch(at + 4 * LANES - 1 - i);
}

struct Pair { Complex a, b; };

// Transforms two real signals at once, as the two parts of a complex one.
struct Axis : Fft {
  ScratchOf<Turn> quarters;
  explicit Axis(i64 n) : Fft(n), quarters(COSINE ? n / 2 + 1 : 0) {
    for (i64 k = 0; COSINE && k <= n / 2; k++) quarters[k] = turn(0.25 * k / n);
  }
  i64 slot(i64 pixel) const { return !COSINE ? pixel : pixel % 2 ? n - 1 - pixel / 2 : pixel / 2; }
  real copies(i64 k) const { return 2 * k > n ? 0 : k == 0 || 2 * k == n ? 1 : 2; }

  __attribute__((always_inline)) Pair split(const Complex* z, i64 k) const {
    const Complex here = z[place[k]], mirror = conjugate(z[place[k ? n - k : 0]]);
    const Complex a = scaled(here + mirror, real(0.5)), b = times_i(scaled(mirror - here, real(0.5)));
    return COSINE ? Pair{times(a, quarters[k]), times(b, quarters[k])} : Pair{a, b};
  }
  __attribute__((always_inline)) void join(Complex* z, i64 k, Pair p) const {
    if (COSINE) p = {times(p.a, conjugate(quarters[k])), times(p.b, conjugate(quarters[k]))};
    z[place[k ? n - k : 0]] = conjugate(p.a) + times_i(conjugate(p.b));
    z[place[k]] = p.a + times_i(p.b);
  }
};

template <int S, int HIGH> constexpr int exchanged_lane(int i) {
  return (i & S ? LANES + i - S : i) + HIGH * S;
}
template <int S = LANES / 2> INLINE void transpose(Vec* tile) {
  UNROLL for (int i = 0; i < LANES; i++)
    if (!(i & S)) {
      const Vec a = tile[i], b = tile[i + S];
      tile[i] = shuffle<exchanged_lane<S, 0>>(a, b), tile[i + S] = shuffle<exchanged_lane<S, 1>>(a, b);
    }
  if constexpr (S > 1) transpose<S / 2>(tile);
}

// Coefficients lie in pairs, of which `count` numbers are left in the row.
template <int ODD> constexpr int unzipped_lane(int i) { return 2 * i + ODD; }
template <int HIGH> constexpr int zipped_lane(int i) { return i % 2 * LANES + (i + HIGH * LANES) / 2; }
INLINE Complex load_pairs(const real* from, i64 count) {
  fetch_next(from);
  const Vec a = load_some(from, count), b = count > LANES ? load_some(from + LANES, count - LANES) : Vec{};
  return {shuffle<unzipped_lane<0>>(a, b), shuffle<unzipped_lane<1>>(a, b)};
}
INLINE void store_pairs(real* to, Complex c, i64 count) {
  fetch_next(to);
  store_some(to, shuffle<zipped_lane<0>>(c.re, c.im), count);
  if (count > LANES) store_some(to + LANES, shuffle<zipped_lane<1>>(c.re, c.im), count - LANES);
}

struct Grid {
  Axis down, across;
  i64 height, width, strips, blocks, row_size, size;  // the last two are of the coefficients

  Grid(i64 height, i64 width)
      : down(height), across(width), height(height), width(width),
        strips(ceil_div(width, 2 * LANES)), blocks(ceil_div(height / 2 + 1, LANES)),
        row_size(2 * (height / 2 + 1)), size(row_size * (COSINE ? 2 * (width / 2 + 1) : width)) {}

  // Between the transformed strip z, which starts at column x, and half[block][column].
  template <bool BACK> void exchange(Complex* z, Complex* half, i64 x) const {
    for (i64 block = 0; block < blocks; block++, half += width) {
      const i64 first = block * LANES, count = min<i64>(LANES, height / 2 + 1 - first);
      Vec tiles[4][LANES];
      for (int i = 0; !BACK && i < LANES; i++) {
        const Pair p = i < count ? down.split(z, first + i) : Pair{};
        tiles[0][i] = p.a.re, tiles[1][i] = p.a.im, tiles[2][i] = p.b.re, tiles[3][i] = p.b.im;
      }
      for (int t = 0; t < 4; t++) {
        const i64 left = x + t / 2 * LANES;
        auto cell = [&](int i) -> Vec& { return (&half[across.slot(left + i)].re)[t % 2]; };
        Vec tile[LANES];
        UNROLL for (int i = 0; i < LANES; i++)
          tile[i] = !BACK ? tiles[t][i] : left + i < width ? cell(i) : Vec{};
        transpose(tile);
        UNROLL for (int i = 0; i < LANES; i++)
          if (BACK) tiles[t][i] = tile[i];
          else if (left + i < width) cell(i) = tile[i];
      }
      for (int i = 0; BACK && i < count; i++)
        down.join(z, first + i, {{tiles[0][i], tiles[1][i]}, {tiles[2][i], tiles[3][i]}});
    }
  }

  void columns(const real* image, Complex* z, Complex* half, i64 x) const {
    const i64 n = width - x;
    for (i64 y = 0; y < height; y++) {
      const real* from = image + y * width + x;
      fetch_next(from);
      z[down.slot(y)] = {load_some(from, n), n > LANES ? load_some(from + LANES, n - LANES) : Vec{}};
    }
    down.run<false>(z);
    exchange<false>(z, half, x);
  }

  // out = image - the inverse of `columns`
  void subtract_columns(const real* image, real* out, Complex* z, Complex* half, i64 x) const {
    exchange<true>(z, half, x);
    down.run<true>(z);
    for (i64 y = 0; y < height; y++) {
      fetch_next(image + y * width + x), fetch_next(out + y * width + x);
      UNROLL for (int part = 0; part < 2; part++)
        if (const i64 at = y * width + x + part * LANES, n = width - x - part * LANES; n > 0)
          store_some(out + at, load_some(image + at, n) - (&z[down.slot(y)].re)[part], n);
    }
  }

  // Replaces a block's coefficients by change(them, their offset, their copies along the row).
  template <class Change> void rows(Complex* z, Change change) const {
    across.run<false>(z);
    for (i64 k = 0; !COSINE && k < width; k++)
      z[across.place[k]] = change(z[across.place[k]], k * row_size, real(1));
    for (i64 k = 0; COSINE && k <= width / 2; k++) {
      const Pair p = across.split(z, k);
      const Complex low = change({p.a.re, p.b.re}, 2 * k * row_size, across.copies(k));
      const Complex high = change({p.a.im, p.b.im}, (2 * k + 1) * row_size, across.copies(k));
      across.join(z, k, {{low.re, high.re}, {low.im, high.im}});
    }
  }

  // Calls each_block(plane, block, its z), and with `out` goes back. Threads take a plane each,
  // and share those that are left over.
  template <class Block>
  void sweep(const real* images, real* out, i64 planes, int threads, Block each_block) const {
    const i64 area = height * width, half = blocks * width;
    Complex* halves = new Complex[min<i64>(planes, threads) * half];
    PARALLEL {
      ScratchOf<Complex> z(height);
      for (i64 first = 0; first < planes; first += threads) {
        const i64 count = min<i64>(threads, planes - first);
        SHARED_LOOP for (i64 task = 0; task < count * strips; task++)
          columns(images + (first + task / strips) * area, z, halves + task / strips * half,
                  task % strips * 2 * LANES);
        SHARED_LOOP for (i64 task = 0; task < count * blocks; task++)
          each_block(first + task / blocks, task % blocks, halves + task * width);
        if (!out) continue;
        SHARED_LOOP for (i64 task = 0; task < count * strips; task++) {
          const i64 at = (first + task / strips) * area;
          subtract_columns(images + at, out + at, z, halves + task / strips * half, task % strips * 2 * LANES);
        }
      }
    }
    delete[] halves;
  }
};

extern "C" void forward(const real* images, real* out, i64 planes, i64 height, i64 width, int threads) {
  const Grid grid(height, width);
  grid.sweep(images, nullptr, planes, threads, [&](i64 plane, i64 block, Complex* z) {
    const i64 start = 2 * LANES * block, count = grid.row_size - start;
    real* to = out + plane * grid.size + start;
    grid.rows(z, [=](Complex c, i64 at, real) { return store_pairs(to + at, c, count), c; });
  });
}

extern "C" void fit(const real* anchors, const real* responses, const real* targets,
                    const real* damping, real* out, real* squares, i64 problems, i64 channels,
                    i64 height, i64 width, i64 response_problems, i64 response_channels, int threads) {
  const Grid grid(height, width);
  const real per_pixel = 1.0 / (height * width), per_root = __builtin_sqrt(per_pixel);
  Scratch partial(problems * channels * grid.blocks);
  grid.sweep(anchors, out, problems * channels, threads, [&](i64 plane, i64 block, Complex* z) {
    const i64 problem = plane / channels, start = 2 * LANES * block, count = grid.row_size - start;
    const i64 which = problem % response_problems * response_channels + plane % response_channels;
    const real *response = responses + which * grid.size + start;
    const real *target = targets + plane * grid.size + start, alpha = damping[problem];
    Vec sum = {};
    grid.rows(z, [&](Complex c, i64 at, real copies) __attribute__((always_inline)) {
      const Complex h = load_pairs(response + at, count), v = load_pairs(target + at, count);
      Complex misfit, change;
      if (COSINE) {
        misfit = {(h.re * c.re - v.re) / (h.re * h.re + alpha), (h.im * c.im - v.im) / (h.im * h.im + alpha)};
        change = {h.re * misfit.re, h.im * misfit.im};
      } else {
        misfit = scaled(times(c, h) - v, 1 / (h.re * h.re + h.im * h.im + alpha));
        change = times(misfit, conjugate(h));
      }
      const Complex left = scaled(misfit, alpha * per_root);
      sum += copies * (left.re * left.re + left.im * left.im);
      return scaled(change, per_pixel);
    });
    grid.across.run<true>(z);
    for (int lane = 0; lane < LANES; lane++) sum[lane] *= grid.down.copies(block * LANES + lane);
    partial[plane * grid.blocks + block] = sum_lanes(sum);
  });
  add_up(partial, squares, problems, channels * grid.blocks);
}
