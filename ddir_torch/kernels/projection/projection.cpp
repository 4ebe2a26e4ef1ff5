// Line integrals through planes, and their exact transpose. See projection.py.
// One walk over the tiles serves two layouts of them: Squares for a lone plane, Stack for several.
#include "projection.h"

#if defined(__AVX__)
#include <immintrin.h>
#endif

// A piece's samples: their square in the tile, and where in it they lie, from −1 to 1.
// They are worked out ahead of their use, since the processor cannot look that far by itself.
template <int SIDE, int STRIDE> struct Samples {
  static constexpr int MOST = SIDE * 3 / 2 + 2 * LANES;
  // Adding this rounds to an even number; adding half of it leaves an integer in the low bits.
  static constexpr real ROUNDER = sizeof(real) == 4 ? 0x3p23 : 0x3p52;
  alignas(64) real right[MOST], down[MOST], squares[MOST];

  inline void place(const Piece& piece) {
    const real x0 = 2 * piece.x - 1, y0 = 2 * piece.y - 1, dx = 2 * piece.dx, dy = 2 * piece.dy;
    Vec t;
    UNROLL for (int lane = 0; lane < LANES; lane++) t[lane] = lane;
    for (int i = 0, end = piece.count; i < end; i += LANES, t += LANES) {
      const Vec x = x0 + t * dx, y = y0 + t * dy, column = x + ROUNDER - ROUNDER, row = y + ROUNDER - ROUNDER;
      store(right + i, x - column), store(down + i, y - row);
      store(squares + i, row * real(STRIDE) + column + ROUNDER / 2);
    }
  }
  template <class Item> inline Item* square(Item* tile, int i) const {
    uint16_t twice;
    memcpy(&twice, (const char*)(squares + i) + (IS_BIG_ENDIAN ? sizeof(real) - 2 : 0), 2);
    return (Item*)((char*)tile + twice * (sizeof(Item) / 2));
  }
};

// Each square holds its four corners side by side, so a sample is one load or one update.
struct Squares {
  static constexpr int PLANES = 1, SIDE = 126, STRIDE = SIDE + 5;  // 270 kB of float32
  static constexpr int SPARE = (SIDE + 2) * STRIDE;  // stands in for the samples past a piece's end
  using Value = real;
#if defined(__AVX__) && IS_FLOAT
  using Wide = __m256;
  INLINE Wide join(const Four* low, const Four* high) { return _mm256_loadu2_m128((float*)high, (float*)low); }
  INLINE Four part(Wide v, int i) { return i ? _mm256_extractf128_ps(v, 1) : _mm256_castps256_ps128(v); }
#define MIX_FOURS(a, b, i, j, k, l) MIX(a, b, i + i / 4 * 4, j + j / 4 * 4, k + k / 4 * 4, l + l / 4 * 4, \
                                        i + i / 4 * 4 + 4, j + j / 4 * 4 + 4, k + k / 4 * 4 + 4, l + l / 4 * 4 + 4)
#else
  using Wide = Four;
  INLINE Wide join(const Four* low, const Four*) { return *low; }
  INLINE Four part(Wide v, int) { return v; }
#define MIX_FOURS MIX
#endif
  static constexpr int WIDTH = sizeof(Wide) / sizeof(real);
  ScratchOf<Four> memory{STRIDE + SPARE + 2};
  Four* const tile = memory + STRIDE + 1;  // zeros lie before the first row and column
  Samples<SIDE, STRIDE> at;

  INLINE void transpose(Wide* v) {
    const Wide a = MIX_FOURS(v[0], v[1], 0, 4, 1, 5), b = MIX_FOURS(v[0], v[1], 2, 6, 3, 7);
    const Wide c = MIX_FOURS(v[2], v[3], 0, 4, 1, 5), d = MIX_FOURS(v[2], v[3], 2, 6, 3, 7);
    v[0] = MIX_FOURS(a, c, 0, 1, 4, 5), v[1] = MIX_FOURS(a, c, 2, 3, 6, 7);
    v[2] = MIX_FOURS(b, d, 0, 1, 4, 5), v[3] = MIX_FOURS(b, d, 2, 3, 6, 7);
  }
  inline void place(const Piece& piece) {
    at.place(piece);
    const Wide spare = (at.ROUNDER / 2 + 2 * SPARE) - Wide{};
    memcpy(at.squares + piece.count, &spare, sizeof spare);
  }

  // For projection a square holds the coefficients of 1, right, down and their product.
  inline void set_pixel(i64 i, real value) { tile[i][0] = value; }
  inline void prepare(i64 side) {
    for (i64 i = 0; i < (side + 1) * STRIDE; i++) {
      const real a = tile[i][0] / 4, b = tile[i + 1][0] / 4, c = tile[i + STRIDE][0] / 4, d = tile[i + STRIDE + 1][0] / 4;
      tile[i] = Four{(a + b) + (c + d), (b - a) + (d - c), (c + d) - (a + b), (d - c) - (b - a)};
    }
  }
  inline real integrate(const Piece& piece) {
    place(piece);
    Four* const squares = tile;
    Wide sum{}, slope{};
    for (int i = 0, end = piece.count; i < end; i += WIDTH) {
      Wide v[4];
      UNROLL for (int k = 0; k < 4; k++) v[k] = join(at.square(squares, i + k), at.square(squares, i + k + WIDTH - 4));
      transpose(v);
      const Wide right = *(Wide*)(at.right + i);
      sum += v[0] + right * v[1];
      slope += *(Wide*)(at.down + i) * (v[2] + right * v[3]);
    }
    sum += slope;
    const Four total = WIDTH == 4 ? part(sum, 0) : part(sum, 0) + part(sum, 1);
    return (total[0] + total[2]) + (total[1] + total[3]);
  }

  // For back-projection it holds what each corner has received.
  inline void spread(const Piece& piece, real value) {
    place(piece);
    Four* const squares = tile;
    value /= 4;
    for (int i = 0, end = piece.count; i < end; i += WIDTH) {
      const Wide right = *(Wide*)(at.right + i), down = *(Wide*)(at.down + i);
      const Wide above = value - value * down, below = value + value * down;
      Wide v[4] = {above - right * above, above + right * above, below - right * below, below + right * below};
      transpose(v);
      UNROLL for (int k = 0; k < WIDTH; k++) *in_register(at.square(squares, i + k)) += part(v[k % 4], k / 4);
    }
  }
  inline real pixel(i64 i) const { return tile[i][0] + tile[i - 1][1] + tile[i - STRIDE][2] + tile[i - STRIDE - 1][3]; }
};

// Each pixel holds a vector of planes, which share the work of placing a sample.
struct Stack {
  static constexpr int PLANES = LANES, SIDE = 86, STRIDE = SIDE + 5;
  using Value = Vec;
  ScratchOf<Vec> memory{(SIDE + 3) * STRIDE};
  Vec* const tile = memory;
  Samples<SIDE, STRIDE> at;

  inline void set_pixel(i64 i, Vec value) { tile[i] = value; }
  inline void prepare(i64) {}
  inline Vec integrate(const Piece& piece) {
    at.place(piece);
    Vec sum{}, slope{}, *const pixels = tile;
    for (int i = 0, end = piece.count; i < end; i++) {
      const Vec *p = at.square(pixels, i), right = splat(at.right[i]), left = 1 - right, more = 1 + right;
      const Vec above = left * p[0] + more * p[1], below = left * p[STRIDE] + more * p[STRIDE + 1];
      sum += above + below, slope += at.down[i] * (below - above);
    }
    return (sum + slope) / 4;
  }
  inline void spread(const Piece& piece, Vec value) {
    at.place(piece);
    Vec* const pixels = tile;
    value /= 4;
    for (int i = 0, end = piece.count; i < end; i++) {
      Vec* p = at.square(pixels, i);
      const Vec right = splat(at.right[i]), left = 1 - right, more = 1 + right, down = splat(at.down[i]);
      const Vec above = value - value * down, below = value + value * down;
      p[0] += left * above, p[1] += more * above, p[STRIDE] += left * below, p[STRIDE + 1] += more * below;
    }
  }
  inline Vec pixel(i64 i) const { return tile[i]; }
};

// The same place in `count` planes that lie `stride` apart.
template <class Value> INLINE Value read(const real* from, i64 stride, i64 count) {
  Value value{};
  for (i64 k = 0; k < count; k++) ((real*)&value)[k] = from[k * stride];
  return value;
}
template <class Value> INLINE void add(real* to, i64 stride, i64 count, Value value) {
  for (i64 k = 0; k < count; k++) to[k * stride] += ((real*)&value)[k];
}

template <class Layout>
static void project(const real* images, real* data, const Rays& rays, i64 planes, int threads) {
  const Sizes n = rays.n;
  const Tiling tiles(n, Layout::SIDE);
  const i64 views = rays.views.size(), area = n.height * n.width, groups = ceil_div(planes, Layout::PLANES);
  const i64 shares = shares_of_views(groups, views, threads);
  PARALLEL {
    Layout work;
    std::vector<Piece> pieces(n.cells);
    SHARED_LOOP for (i64 task = 0; task < groups * shares; task++)
      for (i64 k = 0; k < tiles.count; k++) {
        const i64 first = task / shares * Layout::PLANES, count = Layout::PLANES == 1 ? 1 : min<i64>(planes - first, Layout::PLANES);
        work.memory.clear();
        tiles.each_pixel(k, [&](i64 i, i64 j, i64 index) {
          work.set_pixel(i * Layout::STRIDE + j, read<typename Layout::Value>(images + first * area + index, area, count));
        });
        work.prepare(tiles.side);
        for (i64 view = task % shares; view < views; view += shares) {
          real* row = data + (first * views + view) * n.cells;
          const Piece* end = &pieces[0] + rays.cut(view, tiles[k], tiles.side, &pieces[0]);
          for (const Piece* p = &pieces[0]; p < end; p++) add(row + p->cell, views * n.cells, count, work.integrate(*p));
        }
      }
  }
}

template <class Layout>
static void back_project(const real* data, real* images, const Rays& rays, i64 planes, int threads) {
  const Sizes n = rays.n;
  const Tiling tiles(n, Layout::SIDE);
  const i64 views = rays.views.size(), area = n.height * n.width, groups = ceil_div(planes, Layout::PLANES);
  PARALLEL {
    Layout work;
    std::vector<Piece> pieces(n.cells);
    ORDERED_LOOP for (i64 task = 0; task < groups * tiles.count; task++) {
      const i64 first = task % groups * Layout::PLANES, k = task / groups;
      const i64 count = Layout::PLANES == 1 ? 1 : min<i64>(planes - first, Layout::PLANES);
      work.memory.clear();
      for (i64 view = 0; view < views; view++) {
        const real* row = data + (first * views + view) * n.cells;
        const Piece* end = &pieces[0] + rays.cut(view, tiles[k], tiles.side, &pieces[0]);
        for (const Piece* p = &pieces[0]; p < end; p++)
          work.spread(*p, read<typename Layout::Value>(row + p->cell, views * n.cells, count));
      }
      IN_ORDER tiles.each_pixel(k, [&](i64 i, i64 j, i64 index) {
        add(images + first * area + index, area, count, work.pixel(i * Layout::STRIDE + j));
      });
    }
  }
}

// A vector of planes costs about as much as a third of them one by one.
INLINE i64 stacked(i64 planes) { return planes % LANES > LANES / 3 ? planes : planes - planes % LANES; }

extern "C" void project(const real* images, real* data, const double* angles, const Sizes* n,
                        const Lengths* lengths, i64 planes, i64 views, int threads) {
  const Rays rays(*n, *lengths, angles, views);
  const i64 some = stacked(planes);
  if (some) project<Stack>(images, data, rays, some, threads);
  if (some < planes) project<Squares>(images + some * n->height * n->width, data + some * views * n->cells, rays, planes - some, threads);
}

extern "C" void back_project(const real* data, real* images, const double* angles, const Sizes* n,
                             const Lengths* lengths, i64 planes, i64 views, int threads) {
  const Rays rays(*n, *lengths, angles, views);
  const i64 some = stacked(planes);
  if (some) back_project<Stack>(data, images, rays, some, threads);
  if (some < planes) back_project<Squares>(data + some * views * n->cells, images + some * n->height * n->width, rays, planes - some, threads);
}
