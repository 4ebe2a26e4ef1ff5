// Shared by the projectors: the geometry, and the pieces into which tiles cut the rays.
#include <vector>

#include "simd.h"

// As Scan.packed() gives them.
struct Sizes { i64 height, width, cells, steps, slices, rows, run; };
struct Lengths { double center, spacing, axis_row, axis_column, source, reach, center_slice, center_row; };

// Four lanes, since the time goes into loads at scattered places, which wider ones do not speed up.
typedef real Four __attribute__((vector_size(4 * sizeof(real))));
typedef real Two __attribute__((vector_size(2 * sizeof(real))));
typedef int32_t Places __attribute__((vector_size(16)));
constexpr Four IOTA = {0, 1, 2, 3};
constexpr bool IS_BIG_ENDIAN = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;
#define JOIN(a, b) a##b
#define BYTES_OF(type) JOIN(BYTES_OF_, type)
#define BYTES_OF_float 4
#define IS_FLOAT (BYTES_OF(REAL) == 4)  // for the preprocessor, which has no sizeof
#if defined(__clang__)
#define MIX(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define MIX(a, b, ...) __builtin_shuffle(a, b, decltype(a < a){__VA_ARGS__})
#endif
INLINE Four load_four(const real* from) { Four v; memcpy(&v, from, sizeof v); return v; }
INLINE void add_four(real* to, Four v) { v += load_four(to); memcpy(to, &v, sizeof v); }
INLINE Places whole(Four x) { return __builtin_convertvector(x, Places); }
INLINE Four fraction(Four x) { return x - __builtin_convertvector(whole(x), Four); }
INLINE Four clamp(Four x, real last) { return min(max(x, Four{}), last - Four{}); }

// Calls use(lane, place). Two wide reads of a register cost less than four narrow ones.
template <class Use> INLINE void each_place(Places places, Use use) {
  typedef uint64_t Halves __attribute__((vector_size(16)));
  UNROLL for (int half = 0; half < 2; half++) {
    const uint64_t both = Halves(places)[half];
    use(2 * half + IS_BIG_ENDIAN, uint32_t(both));
    use(2 * half + 1 - IS_BIG_ENDIAN, both >> 32);
  }
}

// values[place] and values[place + 1], mixed by `share`.
INLINE Four interpolate(const real* values, Places places, Four share) {
  Four pairs[2];
#if IS_FLOAT  // a pair is one load of 8 bytes
  typedef double Bits __attribute__((vector_size(16)));
  double bits[4];
  each_place(places, [&](int lane, i64 place) { memcpy(bits + lane, values + place, 8); });
  pairs[0] = Four(Bits{bits[0], bits[1]}), pairs[1] = Four(Bits{bits[2], bits[3]});
#else
  each_place(places, [&](int lane, i64 place) { memcpy((Two*)pairs + lane, values + place, sizeof(Two)); });
#endif
  const Four low = MIX(pairs[0], pairs[1], 0, 2, 4, 6), high = MIX(pairs[0], pairs[1], 1, 3, 5, 7);
  return low + share * (high - low);
}

// A tile works on its own copy of the pixels, from (top, left), so that it stays in the cache.
// It owns the samples from BORDER to BORDER + side in that copy, which has side + 2 pixels each way.
// No ray runs along such a border, and a sample that rounding pushes over it still finds its pixels.
constexpr double BORDER = 0.3719;
struct Tile { i64 top, left; };
struct Tiling {
  i64 height, width, side, across, count;
  Tiling(const Sizes& n, i64 most) : height(n.height), width(n.width) {
    const i64 longest = max(n.height, n.width) + 2;
    side = ceil_div(longest, ceil_div(longest, most));
    across = ceil_div(n.width + 2, side);
    count = across * ceil_div(n.height + 2, side);
  }
  Tile operator[](i64 i) const { return {i / across * side - 2, i % across * side - 2}; }

  // Calls visit(row in the tile, column in the tile, index in the image).
  template <class Visit> inline void each_pixel(i64 tile, Visit visit) const {
    const auto [top, left] = (*this)[tile];
    for (i64 i = max<i64>(-top, 0); i < min(side + 2, height - top); i++)
      for (i64 j = max<i64>(-left, 0); j < min(side + 2, width - left); j++) visit(i, j, (top + i) * width + left + j);
  }
};

// The samples `step` to `step + count` of a ray. The first lies at (x, y) in the tile.
struct Piece { int cell, step, count; real x, y, dx, dy; };

struct Rays {
  // A fan's ray is the parallel ray at `offset`, turned by a small angle.
  struct Cell { double offset, cos, sin; };
  struct View { double cos, sin; };
  const Sizes n;
  const Lengths scan;
  std::vector<Cell> cells;
  std::vector<View> views;

  Rays(const Sizes& n, const Lengths& scan, const double* angles, i64 count) : n(n), scan(scan) {
    for (i64 i = 0; i < count; i++) views.push_back({__builtin_cos(angles[i]), __builtin_sin(angles[i])});
    for (i64 i = 0; i < n.cells; i++) {
      const double u = (i - scan.center) * scan.spacing, length = __builtin_hypot(u, scan.reach);
      cells.push_back(scan.source > 0 ? Cell{u * scan.source / length, scan.reach / length, u / length} : Cell{u, 1, 0});
    }
  }

  // Writes the pieces of one view's rays that cross the tile, in order, and returns their number.
  i64 cut(i64 view, Tile tile, i64 side, Piece* pieces) const {
    const auto [c, s] = views[view];
    const double left = tile.left + BORDER - scan.axis_column, top = tile.top + BORDER - scan.axis_row;
    const double right = tile.left + side + BORDER - scan.axis_column, bottom = tile.top + side + BORDER - scan.axis_row;
    double low = 1e300, high = -1e300;
    for (const double x : {left, right})
      for (const double y : {top, bottom}) {
        const double depth = scan.source - x * s - y * c;
        const double cell = scan.center + (x * c - y * s) / scan.spacing * (scan.source > 0 ? scan.reach / depth : 1);
        const bool is_behind = scan.source > 0 && depth < 1;
        low = min(low, is_behind ? 0 : cell);
        high = max(high, is_behind ? n.cells : cell);
      }
    const double half = n.steps / 2, ends = n.cells;
    const int stop = min(max(high + 1, 0.0), ends);
    auto inverse = [](double d) { return 1 / (d == 0 ? 1e-200 : d); };
    double per_dx = inverse(s), per_dy = inverse(c);
    i64 count = 0;
    for (int cell = min(max(low, 0.0), ends); cell < stop; cell++) {
      const Cell ray = cells[cell];
      const double dy = c * ray.cos + s * ray.sin, dx = s * ray.cos - c * ray.sin;
      if (scan.source > 0) per_dx = inverse(dx), per_dy = inverse(dy);
      const double x = ray.offset * dy, y = -ray.offset * dx;
      const double x0 = (left - x) * per_dx, x1 = (right - x) * per_dx;
      const double y0 = (top - y) * per_dy, y1 = (bottom - y) * per_dy;
      const double from = __builtin_ceil(min(max(max(min(x0, x1), min(y0, y1)), -half), 1e9));
      const double to = __builtin_ceil(max(min(min(max(x0, x1), max(y0, y1)), n.steps - half), -1e9));
      pieces[count] = {cell, int(from + half), int(to - from), real(x + from * dx - left + BORDER),
                       real(y + from * dy - top + BORDER), real(dx), real(dy)};
      count += from < to;
    }
    return count;
  }
};

// Projection is shared out by image and by view. Each share copies the tiles, so there are few.
INLINE i64 shares_of_views(i64 images, i64 views, int threads) {
  i64 shares = 1;
  while (shares < views && images * shares % threads && images * shares < 8 * threads) shares++;
  return shares;
}

// Neighbouring tiles overlap, so they are added to the image in a fixed order.
#define ORDERED_LOOP _Pragma("omp for schedule(dynamic) ordered")
#define IN_ORDER _Pragma("omp ordered")
