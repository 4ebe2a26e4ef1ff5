// One stage of TNRD, for filters of SIZE x SIZE. See diffusion.py.
//
// Down the columns, the filters and their transposes use Winograd's minimal filtering: ROWS rows
// of responses take POINTS products for each column of taps, not ROWS * SIZE. Such a band is
// worked RUN columns at a time, so the responses never leave the first-level cache.
#include "simd.h"
#include "tile.h"
#include "winograd.h"

constexpr int WIDE = REGISTERS / 8 / (SIZE <= 5 ? 1 : 2), RUN = WIDE * LANES, LEAD = 2;
constexpr i64 TILE_ROWS = 256, TILE_COLUMNS = 576 - HALO;

// A segment of an influence function: offset + slope * x / (1 + |x|).
struct Line { real offset, slope; };

// One vector of columns of a filter's responses x, which become x / (1 + |x|), and their segments.
struct Responses { Vec at[ROWS]; Ints segments[ROWS]; };

// The same columns at each point. Sharing their memory keeps a run in a first-level cache of 32 KB.
union Values { Vec at[POINTS]; Responses responses; };

// Differences from the first row are transformed, so that a large mean costs no digits.
static void transform_pixels(const real* rows, real* out, i64 stride) {
  for (i64 x = 0; x < stride; x += LANES) {
    Vec pixels[POINTS];
    UNROLL for (int r = 0; r < POINTS; r++) pixels[r] = load(rows + r * stride + x) - (r ? pixels[0] : Vec{});
    UNROLL for (int k = 0; k < POINTS; k++) {
      Vec sum = real(TO.flat[k]) * pixels[0];
      UNROLL for (int r = 1; r < POINTS; r++)
        if (TO.pixels[k][r] != 0) sum += real(TO.pixels[k][r]) * pixels[r];
      store(out + k * stride + x, sum);
    }
  }
}

// Weights are laid out (point, filter, column of taps).
static void correlate(const real* pixels, i64 stride, const real* weights, i64 count, Values* values) {
  for (int k = 0; k < POINTS; k++, pixels += stride) {
    Vec shifted[SIZE][WIDE];
    UNROLL for (int x = 0; x < SIZE; x++)
      UNROLL for (int v = 0; v < WIDE; v++) shifted[x][v] = in_register(load(pixels + x + v * LANES));
    UNROLL_FEW for (i64 f = 0; f < count; f++, weights += SIZE) {
      Vec sums[WIDE];
      UNROLL for (int x = 0; x < SIZE; x++)
        UNROLL for (int v = 0; v < WIDE; v++)
          sums[v] = x ? sums[v] + weights[x] * shifted[x][v] : weights[x] * shifted[x][v];
      UNROLL for (int v = 0; v < WIDE; v++) values[f * WIDE + v].at[k] = sums[v];
    }
  }
}

// The transpose of correlate, but each column of taps gets a row of its own, not yet shifted.
static void spread(const Values* values, const real* weights, i64 count, real* out, i64 stride) {
  for (int k = 0; k < POINTS; k++) {
    Vec sums[SIZE][WIDE];
    UNROLL for (int x = 0; x < SIZE; x++)
      UNROLL for (int v = 0; v < WIDE; v++) sums[x][v] = Vec{};
    UNROLL_FEW for (i64 f = 0; f < count; f++, weights += SIZE) {
      Vec value[WIDE];
      UNROLL for (int v = 0; v < WIDE; v++) value[v] = in_register(values[f * WIDE + v].at[k]);
      UNROLL for (int x = 0; x < SIZE; x++)
        UNROLL for (int v = 0; v < WIDE; v++) sums[x][v] += weights[x] * value[v];
    }
    UNROLL for (int x = 0; x < SIZE; x++)
      UNROLL for (int v = 0; v < WIDE; v++) store(out + (k * SIZE + x) * stride + v * LANES, sums[x][v]);
  }
}

// Shifts and adds what spread left, and adds its transform to POINTS rows of pixels.
static void add_to_pixels(const real* spreads, real* rows, i64 width, i64 stride) {
  for (i64 at = 0; at < width; at += LANES) {
    Vec sums[POINTS];
    UNROLL for (int k = 0; k < POINTS; k++) {
      sums[k] = load(spreads + k * SIZE * stride + at + HALO);
      UNROLL for (int x = 1; x < SIZE; x++) sums[k] += load(spreads + (k * SIZE + x) * stride + at + HALO - x);
    }
    UNROLL for (int r = 0; r < POINTS; r++) {
      Vec sum = load(rows + r * stride + at);
      UNROLL for (int k = 0; k < POINTS; k++)
        if (TO.pixels[k][r] != 0) sum += real(TO.pixels[k][r]) * sums[k];
      store(rows + r * stride + at, sum);
    }
  }
}

INLINE void to_responses(const Values& values, Responses& out) {
  Vec parts[2][PAIRS];  // for even and odd rows
  UNROLL for (int pair = 0; pair < PAIRS; pair++) {
    const Vec plus = in_register(values.at[2 * pair]), minus = in_register(values.at[2 * pair + 1]);
    parts[0][pair] = plus + minus, parts[1][pair] = plus - minus;
  }
  UNROLL for (int r = 0; r < ROWS; r++) {
    Vec response = parts[r % 2][0];
    if (r == 0) response += values.at[ORIGIN];
    if (r == ROWS - 1) response += values.at[INFINITE];
    UNROLL for (int pair = 1; pair < PAIRS; pair++) response += TO.responses[pair][r] * parts[r % 2][pair];
    out.at[r] = response;
  }
}

// The transpose of to_responses.
INLINE void to_values(const Vec* rows, Values& values) {
  UNROLL for (int pair = 0; pair < PAIRS; pair++) {
    Vec parts[2] = {rows[0], TO.responses[pair][1] * rows[1]};
    UNROLL for (int r = 2; r < ROWS; r++) parts[r % 2] += TO.responses[pair][r] * rows[r];
    values.at[2 * pair] = parts[0] + parts[1], values.at[2 * pair + 1] = parts[0] - parts[1];
  }
  values.at[ORIGIN] = rows[0], values.at[INFINITE] = rows[ROWS - 1];
}

// Only the low 16 bits of a segment are read: x86 and ARM both leave them 0 for NaN.
INLINE Vec look_up(const Line* table, const Ints& segments, Vec squeezed, i64 knots) {
  auto line = [&](int lane) -> const Line& {
    return table[*reinterpret_cast<const uint16_t*>(reinterpret_cast<const Int*>(&segments) + lane)];
  };
  Vec offset, slope;
#if defined(__AVX512F__) && !defined(__clang__)
  if (knots == 2 * LANES) {  // a short table is read from registers; see lay_out
    const real* parts = &table->offset;
    offset = __builtin_shuffle(load(parts), load(parts + LANES), segments);
    return offset + squeezed * __builtin_shuffle(load(parts + knots), load(parts + knots + LANES), segments);
  }
#elif defined(__AVX__) && !defined(__AVX512F__)
  if constexpr (sizeof(real) == 4) {  // a whole line comes in one load
    Vec pairs[2], upper;
    UNROLL for (int i = 0; i < 2; i++)
      asm("vmovq %2, %x0; vmovhps %3, %x0, %x0; vmovq %4, %x1; vmovhps %5, %x1, %x1;"
          "vinsertf128 $1, %x1, %0, %0"
          : "=&x"(pairs[i]), "=&x"(upper)
          : "m"(line(2 * i)), "m"(line(2 * i + 1)), "m"(line(2 * i + 4)), "m"(line(2 * i + 5)));
    return alternate<0>(pairs[0], pairs[1]) + squeezed * alternate<1>(pairs[0], pairs[1]);
  }
#endif
  UNROLL for (int lane = 0; lane < LANES; lane++) offset[lane] = line(lane).offset, slope[lane] = line(lane).slope;
  return offset + squeezed * slope;
}

// Division, conversion and look-up work on responses LEAD apart, so that none waits for another.
static void apply_influence(Values* values, const Line* tables, i64 count, i64 knots) {
  const real half = real(knots - 1) / 2;
  auto squeeze = [](Vec& x) { x = x / (1 + magnitude(x)); };
  auto locate = [=](Responses& x, int r) { x.segments[r] = __builtin_convertvector(x.at[r] * half + half, Ints); };
  for (i64 i = 0; i < count * WIDE; i++) to_responses(values[i], values[i].responses);
  for (int i = 0; i < 2 * LEAD; i++)
    UNROLL for (int r = 0; r < ROWS; r++) squeeze(values[i].responses.at[r]);
  for (int i = 0; i < LEAD; i++)
    UNROLL for (int r = 0; r < ROWS; r++) locate(values[i].responses, r);
  for (i64 f = 0; f < count; f++)
    UNROLL for (int v = 0; v < WIDE; v++, values++) {
      Vec influences[ROWS];
      UNROLL for (int r = 0; r < ROWS; r++) {
        squeeze(values[2 * LEAD].responses.at[r]);
        locate(values[LEAD].responses, r);
        influences[r] = look_up(tables + f * knots, values->responses.segments[r], values->responses.at[r], knots);
      }
      to_values(influences, *values);
    }
}

// A line for each knot. The last repeats the one before, for responses that round to infinity.
static void lay_out(const real* table, i64 knots, Line* lines) {
  const double half = double(knots - 1) / 2;
  for (i64 knot = 0; knot < knots; knot++) {
    const i64 low = min(knot, knots - 2);
    const double rise = double(table[low + 1]) - table[low];
    const Line line{real(table[low] + rise * (half - low)), real(rise * half)};
#if defined(__AVX512F__) && !defined(__clang__)
    if (knots == 2 * LANES) {
      (&lines->offset)[knot] = line.offset, (&lines->offset)[knots + knot] = line.slope;
      continue;
    }
#endif
    lines[knot] = line;
  }
}

extern "C" void stage(const real* images, const real* noisy, const real* filters, const real* tables,
                      const real* reactions, real* out, i64 planes, i64 height, i64 width, i64 count,
                      i64 knots, int threads) {
  Scratch weights(POINTS * count * SIZE);
  for (i64 at = 0; at < POINTS * count * SIZE; at++) {
    double sum = 0;
    for (int y = 0; y < SIZE; y++)
      sum += TO.taps[at / (count * SIZE)][y] * filters[(at / SIZE % count * SIZE + y) * SIZE + at % SIZE];
    weights[at] = sum;
  }
  // Tiles start on whole bands, so no bit depends on how many there are.
  const i64 down = max(ceil_div(height, TILE_ROWS), min(ceil_div(threads, planes), ceil_div(height, 32)));
  const i64 across = ceil_div(width, TILE_COLUMNS), columns = ceil_div(width, across);
  const i64 rows = ceil_div(ceil_div(height, down), ROWS) * ROWS, bands = ceil_div(rows + HALO, ROWS);
  const i64 stride = ceil_div(columns + HALO, RUN) * RUN + 2 * LINE + LANES;
  const i64 area = (bands * ROWS + HALO) * stride;
  PARALLEL {
    Scratch padded(area), sum(area), pixels(POINTS * stride), spreads(POINTS * SIZE * stride);
    ScratchOf<Values> values(count * WIDE + 2 * LEAD);
    ScratchOf<Line> lines(count * knots);
    _Pragma("omp for schedule(dynamic)") for (i64 task = 0; task < planes * down * across; task++) {
      const i64 plane = task / (down * across), top = task / across % down * rows;
      const i64 left = task % across * columns, tall = min(rows, height - top);
      if (tall <= 0) continue;
      const Tile tile{top, left, ceil_div(tall + HALO, ROWS) * ROWS - HALO, min(columns, width - left)};
      for (i64 f = 0; f < count; f++) lay_out(tables + (plane * count + f) * knots, knots, lines + f * knots);
      copy_with_halo(images + plane * height * width, height, width, tile, padded, stride);
      sum.clear();
      for (i64 y = 0; y < tall + HALO; y += ROWS) {
        transform_pixels(padded + y * stride, pixels, stride);
        for (i64 x = 0; x < tile.columns + HALO; x += RUN) {
          correlate(pixels + x, stride, weights, count, values);
          apply_influence(values, lines, count, knots);
          spread(values, weights, count, spreads + x, stride);
        }
        add_to_pixels(spreads, sum + y * stride, tile.columns, stride);
      }
      for (i64 y = 0; y < tall; y++)
        for (i64 x = 0; x < tile.columns; x += LANES) {
          const i64 at = (plane * height + top + y) * width + left + x, room = tile.columns - x;
          const Vec u = load_some(images + at, room), pull = load_some(noisy + at, room) - u;
          store_some(out + at, u + reactions[plane] * pull - load(sum + (y + HALO) * stride + x), room);
        }
    }
  }
}
