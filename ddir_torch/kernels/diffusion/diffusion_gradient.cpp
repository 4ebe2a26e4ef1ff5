// The gradients of sum_i K_i^T phi_i(K_i u), for filters of SIZE x SIZE. See diffusion.py.
// A plane is worked one row at a time, so the responses never leave the first-level cache.
// All rows are `stride` apart, and have room for a whole number of runs.
#include "simd.h"
#include "tile.h"

constexpr int TAPS = SIZE * SIZE;
constexpr int GROUP = REGISTERS / 4;  // filters in flight, to hide the latency of a multiply-add
constexpr int WIDE = 2, RUN = WIDE * LANES;  // vectors that share each load of a weight

INLINE i64 stride_for(i64 columns) { return ceil_div(columns + 2 * HALO, RUN) * RUN + RUN + LANES; }

// One row of responses for each filter. `count` is a multiple of GROUP.
static void correlate(const real* in, const real* filters, i64 count, real* responses, i64 width,
                      i64 stride) {
  for (i64 first = 0; first < count; first += GROUP)
    for (i64 at = 0; at < width; at += RUN) {
      Vec sums[GROUP][WIDE] = {};
      for (int y = 0; y < SIZE; y++)
        UNROLL for (int x = 0; x < SIZE; x++) {
          Vec pixels[WIDE];
          UNROLL for (int v = 0; v < WIDE; v++)
            pixels[v] = in_register(load(in + y * stride + at + x + v * LANES));
          UNROLL for (int f = 0; f < GROUP; f++)
            UNROLL for (int v = 0; v < WIDE; v++)
              sums[f][v] += pixels[v] * filters[(first + f) * TAPS + y * SIZE + x];
        }
      UNROLL for (int f = 0; f < GROUP; f++)
        UNROLL for (int v = 0; v < WIDE; v++)
          store(responses + (first + f) * stride + at + v * LANES, sums[f][v]);
    }
}

// The transpose of correlate. It reads HALO values before the start of each row.
static void spread(real* out, const real* filters, i64 count, const real* values, i64 width,
                   i64 stride) {
  for (i64 at = 0; at < width; at += RUN) {
    Vec sums[SIZE][WIDE] = {};
    for (i64 f = 0; f < count; f++)
      UNROLL for (int x = 0; x < SIZE; x++) {
        Vec shifted[WIDE];
        UNROLL for (int v = 0; v < WIDE; v++)
          shifted[v] = in_register(load(values + f * stride + at - x + v * LANES));
        UNROLL for (int y = 0; y < SIZE; y++)
          UNROLL for (int v = 0; v < WIDE; v++)
            sums[y][v] += shifted[v] * filters[f * TAPS + y * SIZE + x];
      }
    UNROLL for (int y = 0; y < SIZE; y++)
      UNROLL for (int v = 0; v < WIDE; v++) add_to(out + y * stride + at + v * LANES, sums[y][v]);
  }
}

// Each response's segment of the table, and how far along it lies. NaN gets a valid segment too.
static void locate(const real* responses, Int* segments, real* fractions, i64 width, i64 knots) {
  const real half = real(knots - 1) / 2;
  for (i64 x = 0; x < width; x += LANES) {
    const Vec response = load(responses + x);
    const Vec position = response / (1 + magnitude(response)) * half + half;
    const Ints index = min(max(__builtin_convertvector(position, Ints), Ints{}), Ints{} + Int(knots - 2));
    memcpy(segments + x, &index, sizeof index);
    store(fractions + x, position - __builtin_convertvector(index, Vec));
  }
}

struct Segment { Vec low, rise; };

INLINE Segment look_up(const real* table, const Int* at, i64 knots) {
  Vec low, high;
#if defined(__AVX512F__) && !defined(__clang__)
  if (knots == 2 * LANES) {  // a short table is read from registers
    Ints index;
    memcpy(&index, at, sizeof index);
    low = __builtin_shuffle(load(table), load(table + LANES), index);
    return {low, __builtin_shuffle(load(table), load(table + LANES), index + 1) - low};
  }
#elif defined(__AVX__) && !defined(__AVX512F__)
  if constexpr (sizeof(real) == 4) {  // both ends of a segment come in one load
    Vec pairs[2];
    UNROLL for (int i = 0; i < 2; i++) {
      auto ends = [&](int lane) -> const real(&)[2] {
        return *reinterpret_cast<const real(*)[2]>(table + at[2 * i + lane]);
      };
      Vec upper;
      asm("vmovq %2, %x0; vmovhps %3, %x0, %x0; vmovq %4, %x1; vmovhps %5, %x1, %x1;"
          "vinsertf128 $1, %x1, %0, %0"
          : "=&x"(pairs[i]), "=&x"(upper) : "m"(ends(0)), "m"(ends(1)), "m"(ends(4)), "m"(ends(5)));
    }
    low = alternate<0>(pairs[0], pairs[1]);
    return {low, alternate<1>(pairs[0], pairs[1]) - low};
  }
#endif
  UNROLL for (int lane = 0; lane < LANES; lane++)
    low[lane] = table[at[lane]], high[lane] = table[at[lane] + 1];
  return {low, high - low};
}

// Adds the correlation of one row of weights with SIZE rows of pixels to a filter's gradient.
static void add_to_taps(real* d_taps, const real* weights, const real* pixels, i64 width, i64 stride) {
  for (int y = 0; y < SIZE; y++) {
    Vec sums[SIZE] = {};
    for (i64 at = 0; at < width; at += LANES)
      UNROLL for (int x = 0; x < SIZE; x++) sums[x] += load(weights + at) * load(pixels + y * stride + at + x);
    UNROLL for (int x = 0; x < SIZE; x++) add_to(d_taps + (y * SIZE + x) * LANES, sums[x]);
  }
}

// The three outputs start at zero. Each plane gets its own gradient of the filters.
extern "C" void diffuse_backward(const real* images, const real* filters, const real* tables,
                                 const real* upstream, real* d_images, real* d_filters,
                                 real* d_tables, i64 planes, i64 height, i64 width, i64 count,
                                 i64 knots, int threads) {
  const i64 stride = stride_for(width), area = (height + 2 * HALO) * stride, reach = width + HALO;
  PARALLEL SHARED_LOOP for (i64 plane = 0; plane < planes; plane++) {
    Scratch padded(area), d_out(area), d_padded(area), d_taps(count * TAPS * LANES);
    Scratch responses(count * stride), d_values(count * stride), values(stride), fractions(stride);
    Scratch d_rows(RUN + count * stride);
    ScratchOf<Int> segments(stride);
    real* d_responses = d_rows + RUN;  // with zeros before each row, for spread
    const i64 offset = plane * height * width;
    copy_with_halo(images + offset, height, width, {0, 0, height, width}, padded, stride);
    for (i64 y = 0; y < height; y++)
      memcpy(d_out + (y + HALO) * stride + HALO, upstream + offset + y * width, width * sizeof(real));

    for (i64 y = 0; y < height + HALO; y++) {
      correlate(padded + y * stride, filters, count, responses, reach, stride);
      correlate(d_out + y * stride, filters, count, d_values, reach, stride);
      for (i64 f = 0; f < count; f++) {
        const i64 table = (plane * count + f) * knots;
        const real *response = responses + f * stride, *d_value = d_values + f * stride;
        real* d_response = d_responses + f * stride;
        locate(response, segments, fractions, reach, knots);
        for (i64 x = 0; x < reach; x += LANES) {
          const auto [low, rise] = look_up(tables + table, segments + x, knots);
          const Vec squeeze = 1 + magnitude(load(response + x));
          store(values + x, low + load(fractions + x) * rise);
          store(d_response + x, load(d_value + x) * rise * (real(knots - 1) / 2) / (squeeze * squeeze));
        }
        for (i64 x = 0; x < reach; x++) {
          d_tables[table + segments[x]] += d_value[x] * (1 - fractions[x]);
          d_tables[table + segments[x] + 1] += d_value[x] * fractions[x];
        }
        add_to_taps(d_taps + f * TAPS * LANES, values, d_out + y * stride, reach, stride);
        add_to_taps(d_taps + f * TAPS * LANES, d_response, padded + y * stride, reach, stride);
      }
      spread(d_padded + y * stride, filters, count, d_responses, reach + HALO, stride);
    }

    for (i64 tap = 0; tap < count * TAPS; tap++)
      d_filters[plane * count * TAPS + tap] = sum_lanes(load(d_taps + tap * LANES));
    for (i64 y = 0; y < height + 2 * HALO; y++)
      for (i64 x = 0; x < width + 2 * HALO; x++)
        d_images[offset + mirrored(y - HALO, height) * width + mirrored(x - HALO, width)] +=
            d_padded[y * stride + x];
  }
}
