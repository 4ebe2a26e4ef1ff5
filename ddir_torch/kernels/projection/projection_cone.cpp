// Line integrals through volumes, and their exact transpose. See projection.py.
// A tile holds each pixel's slices side by side. The rays of one detector column pass the same
// pixels, so a run of samples is summed for all slices at once, and then read at each row's height.
#include "projection.h"

constexpr i64 SIDE = 30, LONGEST_RUN = 8, CHUNK = 4;  // a chunk is that many vectors of slices

struct Sample { i64 offset; real weights[4]; };

// What one thread works with.
struct Work {
  const Rays& rays;
  const Sizes n;
  const i64 side, depth, column, line, rows;  // the last four are lengths and strides in reals
  Scratch tile, heights, pairs, detector;
  std::vector<Piece> pieces;
  real* const slices;  // of `heights`, which has zeros at both ends

  Work(const Rays& rays, i64 side)
      : rays(rays), n(rays.n), side(side), depth(whole_vectors(n.slices)),
        column((ceil_div(depth, LINE) | 1) * LINE),  // odd, to use every set of the cache
        line(((side + 2) | 1) * column), rows((ceil_div(n.rows, LINE) | 1) * LINE), tile((side + 2) * line),
        heights(depth + 2 * LANES), pairs(2 * depth + 8), detector(n.cells * rows), pieces(n.cells),
        slices(heights + LANES) {}

  // Calls visit(value in the tile, index in the volume).
  template <class Visit> inline void each_voxel(Tile at, Visit visit) {
    for (i64 i = max<i64>(-at.top, 0); i < min(side + 2, n.height - at.top); i++)
      for (i64 z = 0; z < n.slices; z++)
        for (i64 j = max<i64>(-at.left, 0); j < min(side + 2, n.width - at.left); j++)
          visit(tile[i * line + j * column + z], (z * n.height + at.top + i) * n.width + at.left + j);
  }

  // Calls visit(value in `detector`, index in one problem's data).
  template <class Visit> inline void each_ray(i64 count, i64 view, Visit visit) {
    const i64 page = rays.views.size() * n.cells;
    for (i64 row = 0; row < n.rows; row++) {
      for (i64 p = 0; p < count; p++) visit(detector[p * rows + row], row * page + view * n.cells + pieces[p].cell);
    }
  }

  // Calls visit(samples, their number, the height of row 0 above slice −1, the rise for each row).
  template <class Visit> inline void each_run(const Piece& piece, Visit visit) const {
    const Lengths& scan = rays.scan;
    const double cos = rays.cells[piece.cell].cos, slope = scan.spacing * cos / scan.reach;
    for (int first = piece.step / int(n.run) * n.run; first < piece.step + piece.count; first += n.run) {
      Sample samples[LONGEST_RUN];
      int count = 0;
      for (int t = max(first - piece.step, 0); t < min<int>(first + n.run - piece.step, piece.count); t++) {
        const real x = piece.x + t * piece.dx, y = piece.y + t * piece.dy, right = x - int(x), down = y - int(y);
        samples[count++] = {int(y) * line + int(x) * column,
                            {(1 - right) * (1 - down), right * (1 - down), (1 - right) * down, right * down}};
      }
      const double rise = slope * (scan.source * cos - (first + (n.run - 1) / 2.0 - n.steps / 2));
      visit(samples, count, real(scan.center_slice + 1 - scan.center_row * rise), real(rise));
    }
  }

  template <int VECTORS> inline void gather(const Sample* samples, int count, i64 z) {
    Vec even[VECTORS] = {}, odd[VECTORS] = {};
    for (const Sample* s = samples; s < samples + count; s++) {
      const real *upper = tile + s->offset + z, *lower = upper + line;
      UNROLL for (int v = 0; v < VECTORS; v++) {
        even[v] += s->weights[0] * load(upper + v * LANES), odd[v] += s->weights[1] * load(upper + column + v * LANES);
        even[v] += s->weights[2] * load(lower + v * LANES), odd[v] += s->weights[3] * load(lower + column + v * LANES);
      }
    }
    UNROLL for (int v = 0; v < VECTORS; v++) store(slices + z + v * LANES, even[v] + odd[v]);
  }

  inline void project(const Piece& piece, real* out) {
    each_run(piece, [&](const Sample* samples, int count, real height, real rise) {
      i64 z = 0;
      for (; z + CHUNK * LANES <= depth; z += CHUNK * LANES) gather<CHUNK>(samples, count, z);
      for (; z < depth; z += LANES) gather<1>(samples, count, z);
      const real top = n.slices + 1, *below = slices - 1;
      Four row = IOTA;
      for (i64 r = 0, end = n.rows; r < end; r += 4, row += 4) {
        const Four place = clamp(height + row * rise, top);
        add_four(out + r, interpolate(below, whole(place), fraction(place)));
      }
    });
  }

  inline void back_project(const Piece& piece, const real* values) {
    each_run(piece, [&](const Sample* samples, int count, real height, real rise) {
      // Each gap between slices has its own pair of sums, so no update overlaps another in part.
      real *const sums = pairs, *const spread = slices;
      const real top = n.slices + 1;
      Four row = IOTA;
      for (i64 r = 0, end = n.rows; r < end; r += 4, row += 4) {
        const Four place = clamp(height + row * rise, top), value = load_four(values + r);
        const Four up = fraction(place) * value, down = value - up;
        const Four both[2] = {MIX(down, up, 0, 4, 1, 5), MIX(down, up, 2, 6, 3, 7)};
        each_place(whole(place), [&](int lane, i64 gap) { ((Two*)sums)[gap] += ((const Two*)both)[lane]; });
      }
      const i64 end = depth, next = column, under = line;
      for (i64 z = 0; z < end; z += 4) {
        const Four a = load_four(sums + 2 * z + 1), b = load_four(sums + 2 * z + 5);
        const Four total = MIX(a, b, 0, 2, 4, 6) + MIX(a, b, 1, 3, 5, 7);
        memcpy(spread + z, &total, sizeof total);
      }
      pairs.clear();
      for (const Sample* s = samples; s < samples + count; s++) {
        real* at = tile + s->offset;
        const real a = s->weights[0], b = s->weights[1], c = s->weights[2], d = s->weights[3];
        for (i64 z = 0; z < end; z += LANES) {
          const Vec v = load(spread + z);
          add_to(at + z, a * v), add_to(at + next + z, b * v);
          add_to(at + under + z, c * v), add_to(at + under + next + z, d * v);
        }
      }
    });
  }
};

// The distance between a ray's samples, for each cell and row.
static std::vector<real> strides(const Rays& rays) {
  std::vector<real> lengths;
  for (const Rays::Cell& cell : rays.cells)
    for (i64 row = 0; row < rays.n.rows; row++) {
      const double slope = (row - rays.scan.center_row) * rays.scan.spacing * cell.cos / rays.scan.reach;
      lengths.push_back(__builtin_sqrt(1 + slope * slope));
    }
  return lengths;
}

INLINE void scale(real* values, const real* factors, i64 count) {
  _Pragma("omp simd") for (i64 i = 0; i < count; i++) values[i] *= factors[i];
}

extern "C" void project(const real* volumes, real* data, const double* angles, const Sizes* sizes,
                        const Lengths* lengths, i64 problems, i64 views, int threads) {
  const Sizes n = *sizes;
  const Rays rays(n, *lengths, angles, views);
  const Tiling tiles(n, SIDE);
  const std::vector<real> stride = strides(rays);
  const i64 shares = shares_of_views(problems, views, threads);
  PARALLEL {
    Work work(rays, tiles.side);
    SHARED_LOOP for (i64 task = 0; task < problems * shares; task++) {
      const real* volume = volumes + task / shares * n.slices * n.height * n.width;
      real* out = data + task / shares * n.rows * views * n.cells;
      for (i64 k = 0; k < tiles.count; k++) {
        work.tile.clear();
        work.each_voxel(tiles[k], [=](real& value, i64 index) { value = volume[index]; });
        for (i64 view = task % shares; view < views; view += shares) {
          const i64 count = rays.cut(view, tiles[k], tiles.side, work.pieces.data());
          for (i64 p = 0; p < count; p++) {
            real* sums = work.detector + p * work.rows;
            memset(sums, 0, work.rows * sizeof(real));
            work.project(work.pieces[p], sums);
            scale(sums, &stride[work.pieces[p].cell * n.rows], n.rows);
          }
          work.each_ray(count, view, [=](real& value, i64 index) { out[index] += value; });
        }
      }
    }
  }
}

extern "C" void back_project(const real* data, real* volumes, const double* angles, const Sizes* sizes,
                             const Lengths* lengths, i64 problems, i64 views, int threads) {
  const Sizes n = *sizes;
  const Rays rays(n, *lengths, angles, views);
  const Tiling tiles(n, SIDE);
  const std::vector<real> stride = strides(rays);
  PARALLEL {
    Work work(rays, tiles.side);
    ORDERED_LOOP for (i64 task = 0; task < problems * tiles.count; task++) {
      const real* measured = data + task % problems * n.rows * views * n.cells;
      real* volume = volumes + task % problems * n.slices * n.height * n.width;
      const Tile tile = tiles[task / problems];
      work.tile.clear();
      for (i64 view = 0; view < views; view++) {
        const i64 count = rays.cut(view, tile, tiles.side, work.pieces.data());
        work.each_ray(count, view, [=](real& value, i64 index) { value = measured[index]; });
        for (i64 p = 0; p < count; p++) {
          real* values = work.detector + p * work.rows;
          scale(values, &stride[work.pieces[p].cell * n.rows], n.rows);
          work.back_project(work.pieces[p], values);
        }
      }
      IN_ORDER work.each_voxel(tile, [=](real& value, i64 index) { volume[index] += value; });
    }
  }
}
