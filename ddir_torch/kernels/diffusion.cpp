// sum_i K_i^T phi_i(K_i u) for filters of SIZE x SIZE, and its gradients. See diffusion.py.
// The responses of one vector of pixels never leave the first-level cache.
#include "simd.h"

constexpr int TAPS = SIZE * SIZE, HALO = SIZE - 1;
constexpr int GROUP = 8;  // filters in flight, to hide the latency of a multiply-add
constexpr int WIDE = VECTOR_BYTES == 64 ? 2 : 1;  // vectors that share each load of a weight
constexpr i64 TILE_ROWS = 128, TILE_COLUMNS = 512;

struct Knot { Ints index; Vec fraction, stretch; };

INLINE Knot locate(Vec response, i64 knots) {
  const real half = real(knots - 1) / 2;
  Vec squeeze = 1 / (1 + max(response, -response));
  Vec position = response * squeeze * half + half;
  // max() turns NaN into 0, so the index is always inside the table.
  Ints index = __builtin_convertvector(min(max(position, Vec{}), splat(knots - 2)), Ints);
  return {index, position - __builtin_convertvector(index, Vec), squeeze * squeeze * half};
}

INLINE Vec look_up(const real* table, Ints index, i64 knots) {
#if !defined(__clang__)
  // A short table is read from registers.
  if (knots == 2 * LANES) return __builtin_shuffle(load(table), load(table + LANES), index);
#endif
  Vec values;
  UNROLL for (int lane = 0; lane < LANES; lane++) values[lane] = table[index[lane]];
  return values;
}

// For N vectors of pixels side by side. filters holds a multiple of GROUP filters.
template <int N>
INLINE void correlate(const real* at, i64 stride, const real* filters, i64 count, Vec* responses) {
  for (i64 first = 0; first < count; first += GROUP) {
    Vec sums[GROUP][N] = {};
    for (int y = 0; y < SIZE; y++)
      UNROLL for (int x = 0; x < SIZE; x++)
        UNROLL for (int v = 0; v < N; v++) {
          const Vec pixels = in_register(load(at + y * stride + x + v * LANES));
          UNROLL for (int f = 0; f < GROUP; f++)
            sums[f][v] += pixels * filters[(first + f) * TAPS + y * SIZE + x];
        }
    UNROLL for (int f = 0; f < GROUP; f++)
      UNROLL for (int v = 0; v < N; v++) responses[(first + f) * N + v] = sums[f][v];
  }
}

// The transpose of correlate.
template <int N>
INLINE void spread(real* at, i64 stride, const real* filters, i64 count, const Vec* values) {
  for (int y = 0; y < SIZE; y++) {
    Vec sums[SIZE][N] = {};
    for (i64 f = 0; f < count; f++)
      UNROLL for (int x = 0; x < SIZE; x++)
        UNROLL for (int v = 0; v < N; v++)
          sums[x][v] += values[f * N + v] * filters[f * TAPS + y * SIZE + x];
    UNROLL for (int x = 0; x < SIZE; x++)
      UNROLL for (int v = 0; v < N; v++) add_to(at + y * stride + x + v * LANES, sums[x][v]);
  }
}

struct Tile { i64 top, left, rows, columns; };

// Copies a tile with HALO pixels around it, mirrored at the image's edges.
static void copy_with_halo(const real* image, i64 height, i64 width, Tile tile, real* to, i64 stride) {
  const i64 first = max<i64>(tile.left - HALO, 0), end = min(tile.left + tile.columns + HALO, width);
  for (i64 y = 0; y < tile.rows + 2 * HALO; y++) {
    const real* source = image + mirrored(tile.top + y - HALO, height) * width;
    real* row = to + y * stride + HALO - tile.left;
    memcpy(row + first, source + first, (end - first) * sizeof(real));
    for (i64 x = tile.left - HALO; x < first; x++) row[x] = source[mirrored(x, width)];
    for (i64 x = end; x < tile.left + tile.columns + HALO; x++) row[x] = source[mirrored(x, width)];
  }
}

#if !BACKWARD
template <int N>
static void diffuse_vectors(const real* in, real* out, i64 stride, const real* filters,
                            const real* tables, i64 count, i64 knots, Vec* values) {
  correlate<N>(in, stride, filters, count, values);
  for (i64 i = 0; i < count * N; i++) {
    const real* table = tables + i / N * knots;
    const Knot knot = locate(values[i], knots);
    const Vec low = look_up(table, knot.index, knots), high = look_up(table, knot.index + 1, knots);
    values[i] = low + knot.fraction * (high - low);
  }
  spread<N>(out, stride, filters, count, values);
}

extern "C" void diffuse(const real* images, const real* filters, const real* tables, real* out,
                        i64 planes, i64 height, i64 width, i64 count, i64 knots, int threads) {
  const i64 down = ceil_div(height, TILE_ROWS), across = ceil_div(width, TILE_COLUMNS);
  const i64 rows = ceil_div(height, down), columns = ceil_div(width, across);
  const i64 stride = whole_vectors(columns + HALO) + whole_vectors(HALO);
  PARALLEL {
    Scratch padded((rows + 2 * HALO) * stride), sum((rows + 2 * HALO) * stride), work(count * WIDE * LANES);
    Vec* values = work.vectors;
    SHARED_LOOP for (i64 task = 0; task < planes * down * across; task++) {
      const i64 plane = task / (down * across), top = task / across % down * rows;
      const i64 left = task % across * columns;
      const Tile tile{top, left, min(rows, height - top), min(columns, width - left)};
      copy_with_halo(images + plane * height * width, height, width, tile, padded, stride);
      sum.clear();
      for (i64 y = 0; y < tile.rows + HALO; y++)
        for (i64 x = 0; x < tile.columns + HALO;) {
          const bool is_long = x + (WIDE - 1) * LANES < tile.columns + HALO;
          (is_long ? diffuse_vectors<WIDE> : diffuse_vectors<1>)(
              padded + y * stride + x, sum + y * stride + x, stride, filters,
              tables + plane * count * knots, count, knots, values);
          x += (is_long ? WIDE : 1) * LANES;
        }
      for (i64 y = 0; y < tile.rows; y++)
        memcpy(out + (plane * height + top + y) * width + left, sum + (y + HALO) * stride + HALO,
               tile.columns * sizeof(real));
    }
  }
}

#else
// The three outputs start at zero. Each plane gets its own gradient of the filters.
extern "C" void diffuse_backward(const real* images, const real* filters, const real* tables,
                                 const real* upstream, real* d_images, real* d_filters,
                                 real* d_tables, i64 planes, i64 height, i64 width, i64 count,
                                 i64 knots, int threads) {
  const i64 stride = whole_vectors(width + HALO) + whole_vectors(HALO);
  const i64 area = (height + 2 * HALO) * stride;
  PARALLEL SHARED_LOOP for (i64 plane = 0; plane < planes; plane++) {
    Scratch padded(area), d_out(area), d_padded(area), d_taps(count * TAPS * LANES);
    Scratch responses(count * LANES), d_values(count * LANES);
    Scratch fractions(count * LANES), indices(count * LANES), values(count * LANES);
    Scratch d_responses(count * LANES);
    const i64 offset = plane * height * width;
    copy_with_halo(images + offset, height, width, {0, 0, height, width}, padded, stride);
    for (i64 y = 0; y < height; y++)
      memcpy(d_out + (y + HALO) * stride + HALO, upstream + offset + y * width, width * sizeof(real));

    for (i64 y = 0; y < height + HALO; y++)
      for (i64 x = 0; x < width + HALO; x += LANES) {
        const i64 at = y * stride + x;
        correlate<1>(padded + at, stride, filters, count, responses.vectors);
        correlate<1>(d_out + at, stride, filters, count, d_values.vectors);
        for (i64 f = 0; f < count; f++) {
          const real* table = tables + (plane * count + f) * knots;
          Knot knot = locate(responses.vectors[f], knots);
          Vec low = look_up(table, knot.index, knots);
          Vec rise = look_up(table, knot.index + 1, knots) - low;
          values.vectors[f] = low + knot.fraction * rise;
          d_responses.vectors[f] = d_values.vectors[f] * rise * knot.stretch;
          fractions.vectors[f] = knot.fraction * d_values.vectors[f];
          indices.vectors[f] = __builtin_convertvector(knot.index, Vec);
        }
        spread<1>(d_padded + at, stride, filters, count, d_responses.vectors);
        for (int lane = 0; lane < LANES; lane++)
          for (i64 f = 0; f < count; f++) {
            const i64 i = f * LANES + lane;
            real* entry = d_tables + (plane * count + f) * knots + int(indices[i]);
            entry[0] += d_values[i] - fractions[i];
            entry[1] += fractions[i];
          }
        for (int tap = 0; tap < TAPS; tap++) {
          const i64 shifted = at + tap / SIZE * stride + tap % SIZE;
          Vec pixels = load(padded + shifted), d_pixels = load(d_out + shifted);
          for (i64 f = 0; f < count; f++)
            d_taps.vectors[tap * count + f] +=
                values.vectors[f] * d_pixels + d_responses.vectors[f] * pixels;
        }
      }

    for (i64 f = 0; f < count; f++)
      for (int tap = 0; tap < TAPS; tap++)
        d_filters[(plane * count + f) * TAPS + tap] = sum_lanes(d_taps.vectors[tap * count + f]);
    for (i64 y = 0; y < height + 2 * HALO; y++)
      for (i64 x = 0; x < width + 2 * HALO; x++)
        d_images[offset + mirrored(y - HALO, height) * width + mirrored(x - HALO, width)] +=
            d_padded[y * stride + x];
  }
}
#endif
