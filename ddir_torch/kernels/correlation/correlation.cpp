// Correlation with the boundary included, in bands of rows that stay in the cache.
#include "boundary.h"

constexpr int ROWS = VECTOR_BYTES == 64 ? 4 : 2;  // that share their loads in a pass down the columns
constexpr i64 BAND_ROWS = 64;

// Rows of the image with room for their margins.
struct Band {
  i64 width, left, right, stride;
  ScratchOf<i64> repeats;
  Scratch buffer;

  Band(i64 rows, i64 width, i64 left, i64 right, i64 mode)
      : width(width), left(left), right(right),
        stride(whole_vectors(left) + whole_vectors(width + right) + 2 * LANES),
        repeats(left + right), buffer(rows * stride) {
    for (i64 i = 0; i < left + right; i++) repeats[i] = source(place(i), width, mode);
  }
  i64 place(i64 i) const { return i < left ? i - left : width + i - left; }
  real* row(i64 y) const { return buffer + y * stride + whole_vectors(left); }
  void fill_margins(i64 y) const {
    real* line = row(y);
    for (i64 i = 0; i < left + right; i++) line[place(i)] = repeats[i] < 0 ? 0 : line[repeats[i]];
  }
};

template <int N>
INLINE void mix_vectors(const real* in, const i64* offsets, const real* taps, i64 count, real* out,
                        i64 room) {
  Vec sums[N] = {};
  for (i64 t = 0; t < count; t++) {
    const real* at = in_register(in + offsets[t]);
    UNROLL for (int v = 0; v < N; v++) sums[v] += taps[t] * load(at + v * LANES);
  }
  UNROLL for (int v = 0; v < N; v++) store_some(out + v * LANES, sums[v], N > 1 ? LANES : room);
}

// out[x] = sum of taps[t] * in[x + offsets[t]]
static void mix(const real* in, const i64* offsets, const real* taps, i64 count, real* out, i64 width) {
  constexpr int N = 8;
  i64 x = 0;
  for (; x < width && width >= N * LANES && width - x > 2 * LANES; x += N * LANES) {
    const i64 at = min(x, width - N * LANES);  // the last run may overlap the one before
    mix_vectors<N>(in + at, offsets, taps, count, out + at, LANES);
  }
  for (; x < width; x += LANES) mix_vectors<1>(in + x, offsets, taps, count, out + x, width - x);
}

// As mix, for taps side by side. Loads that straddle cache lines are slow. AVX-512 shifts some in
// registers instead; elsewhere, taps that lie a vector apart share their loads.
static void mix_across(const real* in, const i64* offsets, const real* taps, i64 count, real* out,
                       i64 width) {
  i64 x = 0;
#if defined(__AVX512F__) && !defined(__clang__)
  constexpr int N = 8;
  Ints lanes;
  UNROLL for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
  for (; x + N * LANES <= width; x += N * LANES) {
    Vec sums[N] = {}, pixels[N + 1];
    for (i64 first = 0; first < count; first += LANES) {
      const real* at = in + offsets[first] + x;
      UNROLL for (int v = 0; v <= N; v++) pixels[v] = in_register(load(at + v * LANES));
      UNROLL for (int t = 0; t < LANES; t++) {
        if (first + t == count) break;
        UNROLL for (int v = 0; v < N; v++) {
          const Vec shifted = t % 3 == 2 ? load(at + t + v * LANES)
                                         : __builtin_shuffle(pixels[v], pixels[v + 1], lanes + t);
          sums[v] += taps[first + t] * shifted;
        }
      }
    }
    UNROLL for (int v = 0; v < N; v++) store(out + x + v * LANES, sums[v]);
  }
#else
  constexpr int N = 8;
  for (; x + N * LANES <= width; x += N * LANES) {
    Vec sums[N] = {};
    for (i64 t = 0; t < count; t++) {
      if (t & LANES) continue;
      const real* at = in_register(in + offsets[0] + x + t);
      const Vec near = splat(taps[t]);
      if (t + LANES >= count) {
        UNROLL for (int v = 0; v < N; v++) sums[v] += near * load(at + v * LANES);
        continue;
      }
      const Vec far = splat(taps[t + LANES]);
      UNROLL for (int v = 0; v <= N; v++) {
        const Vec pixels = in_register(load(at + v * LANES));
        if (v < N) sums[v] += near * pixels;
        if (v > 0) sums[v - 1] += far * pixels;
      }
    }
    UNROLL for (int v = 0; v < N; v++) store(out + x + v * LANES, sums[v]);
  }
#endif
  mix(in + x, offsets, taps, count, out + x, width - x);
}

// ROWS rows of the pass down the columns. The taps have ROWS - 1 zeros on each side.
template <int N>
INLINE void mix_down(const real* const* rows, const real* taps, i64 tall, real* out, i64 stride,
                     i64 x, i64 room) {
  Vec sums[ROWS][N] = {};
  for (i64 r = 0; r < tall + ROWS - 1; r++) {
    const real* at = in_register(rows[r] + x);
    UNROLL for (int v = 0; v < N; v++) {
      const Vec pixels = in_register(load_some(at + v * LANES, N > 1 ? LANES : room));
      UNROLL for (int j = 0; j < ROWS; j++) sums[j][v] += taps[r - j] * pixels;
    }
  }
  UNROLL for (int j = 0; j < ROWS; j++)
    UNROLL for (int v = 0; v < N; v++) store(out + j * stride + x + v * LANES, sums[j][v]);
}

// Two such rows, for taps that are even about the middle one. The two pixels under equal taps are
// added first, which AMD's adders do beside the multiplications.
INLINE void mix_down_even(const real* const* rows, const real* taps, i64 tall, real* out, i64 stride, i64 x) {
  constexpr int N = 2;
  const i64 middle = tall / 2;
  Vec upper[N], lower[N], sums[2][N];
  UNROLL for (int v = 0; v < N; v++) {
    upper[v] = load(rows[middle] + x + v * LANES), lower[v] = load(rows[middle + 1] + x + v * LANES);
    sums[0][v] = taps[middle] * upper[v], sums[1][v] = taps[middle] * lower[v];
  }
  _Pragma("GCC unroll 2") for (i64 t = middle - 1; t >= 0; t--) {
    const real *above = rows[t] + x, *below = rows[tall - t] + x;
    UNROLL for (int v = 0; v < N; v++) {
      const Vec up = in_register(load(above + v * LANES)), down = in_register(load(below + v * LANES));
      sums[0][v] += taps[t] * (up + lower[v]), sums[1][v] += taps[t] * (upper[v] + down);
      upper[v] = up, lower[v] = down;
    }
  }
  UNROLL for (int j = 0; j < 2; j++)
    UNROLL for (int v = 0; v < N; v++) store(out + j * stride + x + v * LANES, sums[j][v]);
}

// In both kernels, the planes take the sets of taps in turn. `data` and `squares` may be null.
extern "C" void separable(const real* images, const real* down, i64 downs, const real* across,
                          i64 acrosses, const real* data, real* out, real* squares, i64 problems,
                          i64 planes, i64 height, i64 width, i64 out_height, i64 out_width,
                          i64 tall, i64 wide, i64 top, i64 left, i64 mode, int threads) {
  const i64 bands = ceil_div(out_height, BAND_ROWS);
  Scratch partial(planes * bands);
  PARALLEL {
    Band band(ROWS, width, left, out_width + wide - 1 - left - width, mode);
    Scratch zeros(width), padded_taps(tall + 2 * ROWS);
    real* taps = padded_taps + ROWS;
    ScratchOf<const real*> sources(BAND_ROWS + tall);
    ScratchOf<i64> offsets(wide);
    for (i64 t = 0; t < wide; t++) offsets[t] = t - left;
    SHARED_LOOP for (i64 task = 0; task < planes * bands; task++) {
      const i64 plane = task / bands, first = task % bands * BAND_ROWS;
      const real* row_taps = across + plane % acrosses * wide;
      memcpy(taps, down + plane % downs * tall, tall * sizeof(real));
      bool is_even = ROWS == 2 && tall % 2;
      for (i64 t = 0; t < tall / 2; t++) is_even &= taps[t] == taps[tall - 1 - t];
      for (i64 r = 0; r < BAND_ROWS + tall; r++) {
        const i64 y = source(first - top + r, height, mode);
        sources[r] = y < 0 ? zeros + 0 : images + (plane * height + y) * width;
      }
      for (i64 y = first; y < min(first + BAND_ROWS, out_height); y += ROWS) {
        const real* const* rows = sources + (y - first);
        const i64 at = (plane * out_height + y) * out_width, count = min<i64>(ROWS, out_height - y);
        i64 x = 0;
        for (; x + 4 * LANES <= width; x += 4 * LANES) {
          // While the arithmetic runs, fetch what the pass across and the next rows will touch.
          UNROLL for (int i = 0; i < 4 * LANES * ROWS; i += LINE) {
            fetch(rows[tall + ROWS - 1] + x * ROWS + i), fetch(out + at + x * ROWS + i);
            if (data) fetch(data + at + x * ROWS + i);
          }
          if (!is_even) mix_down<4>(rows, taps, tall, band.row(0), band.stride, x, LANES);
          else UNROLL for (int i = 0; i < 4; i += 2) mix_down_even(rows, taps, tall, band.row(0), band.stride, x + i * LANES);
        }
        for (; x < width; x += LANES) {
          const i64 from = width < LANES ? 0 : min(x, width - LANES);
          mix_down<1>(rows, taps, tall, band.row(0), band.stride, from, width - from);
        }
        for (i64 j = 0; j < ROWS; j++) band.fill_margins(j);
        for (i64 j = 0; j < count; j++)
          mix_across(band.row(j), offsets, row_taps, wide, out + at + j * out_width, out_width);
        if (data) partial[task] += subtract(out + at, data + at, out + at, count * out_width);
      }
    }
  }
  if (data) add_up(partial, squares, problems, planes / problems * bands);
}

// Taps that are zero, as most are in a camera's shake, cost nothing.
extern "C" void direct(const real* images, const real* filters, i64 sets, const real* data, real* out,
                       real* squares, i64 problems, i64 planes, i64 height, i64 width, i64 out_height,
                       i64 out_width, i64 tall, i64 wide, i64 top, i64 left, i64 mode, int threads) {
  const i64 bands = ceil_div(out_height, BAND_ROWS);
  Scratch partial(planes * bands);
  PARALLEL {
    Band band(BAND_ROWS + tall - 1, width, left, out_width + wide - 1 - left - width, mode);
    Scratch taps(tall * wide);
    ScratchOf<i64> offsets(tall * wide);
    SHARED_LOOP for (i64 task = 0; task < planes * bands; task++) {
      const i64 plane = task / bands, first = task % bands * BAND_ROWS;
      const i64 rows = min(BAND_ROWS, out_height - first);
      i64 count = 0;
      for (i64 t = 0; t < tall * wide; t++)
        if (const real tap = filters[plane % sets * tall * wide + t]; tap != 0) {
          taps[count] = tap;
          offsets[count++] = t / wide * band.stride + t % wide - left;
        }
      for (i64 r = 0; r < rows + tall - 1; r++) {
        const i64 y = source(first - top + r, height, mode);
        if (y < 0) memset(band.row(r), 0, width * sizeof(real));
        else memcpy(band.row(r), images + (plane * height + y) * width, width * sizeof(real));
        band.fill_margins(r);
      }
      const i64 at = (plane * out_height + first) * out_width;
      for (i64 r = 0; r < rows; r++) mix(band.row(r), offsets, taps, count, out + at + r * out_width, out_width);
      if (data) partial[task] = subtract(out + at, data + at, out + at, rows * out_width);
    }
  }
  if (data) add_up(partial, squares, problems, planes / problems * bands);
}
