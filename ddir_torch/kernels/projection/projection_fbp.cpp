// The back-projection of FBP and FDK. See interpolate_views in projection.py.
#include "projection.h"

constexpr i64 BAND = 16;  // image rows that share a view while it is in the cache

// `framed` holds each detector row between zeros, `stride` apart. `sums` is padded to fours.
template <bool FAN, bool CONE>
INLINE void add_view(const real* framed, i64 stride, const Sizes& n, const Lengths& scan, double c, double s,
                     double y, double z, real* sums) {
  const double per_cell = (FAN ? scan.reach / scan.source : 1) / scan.spacing, x = -scan.axis_column;
  const real across = (x * c - y * s) * per_cell, step = c * per_cell, center = scan.center + 1;
  const real source = scan.source, depth = scan.source - x * s - y * c, sin = s;
  const real height = z * per_cell, middle = scan.center_row, last_cell = n.cells + 1, last_row = n.rows - 1;
  Four j = IOTA;
  for (i64 first = 0, end = n.width; first < end; first += 4, j += 4) {
    const Four zoom = FAN ? source / max(depth - j * sin, 1 - Four{}) : 1 - Four{};
    const Four cell = clamp((across + j * step) * zoom + center, last_cell), right = fraction(cell);
    Four value;
    if constexpr (CONE) {
      const Four row = clamp(height * zoom + middle, last_row);
      const Places places = whole(row) * int(stride) + whole(cell);
      value = interpolate(framed, places, right);
      value += fraction(row) * (interpolate(framed + stride, places, right) - value);
    } else {
      value = interpolate(framed, whole(cell), right);
    }
    add_four(sums + first, value * (zoom * zoom));
  }
}

extern "C" void interpolate_views(const real* data, real* images, const double* angles, const Sizes* sizes,
                                  const Lengths* lengths, i64 problems, i64 views, int threads) {
  const Sizes n = *sizes;
  const Lengths scan = *lengths;
  const i64 slices = max<i64>(n.slices, 1), rows = max<i64>(n.rows, 1), bands = ceil_div(n.height, BAND);
  const i64 stride = n.cells + 3, line = ceil_div(n.width, 4) * 4, page = (rows + (n.rows > 0)) * stride;
  Scratch framed(views * page);
  PARALLEL {
    Scratch sums(BAND * line);
    for (i64 problem = 0; problem < problems; problem++) {
      SHARED_LOOP for (i64 view = 0; view < views; view++)
        for (i64 row = 0; row < rows; row++)
          memcpy(framed + view * page + row * stride + 1, data + ((problem * rows + row) * views + view) * n.cells, n.cells * sizeof(real));
      SHARED_LOOP for (i64 task = 0; task < slices * bands; task++) {
        const i64 slice = task / bands, top = task % bands * BAND, count = min(BAND, n.height - top);
        sums.clear();
        for (i64 view = 0; view < views; view++) {
          const double c = __builtin_cos(angles[view]), s = __builtin_sin(angles[view]);
          for (i64 i = 0; i < count; i++) {
            const double y = top + i - scan.axis_row, z = slice - scan.center_slice;
            const real* seen = framed + view * page;
            if (n.rows) add_view<true, true>(seen, stride, n, scan, c, s, y, z, sums + i * line);
            else if (scan.source > 0) add_view<true, false>(seen, stride, n, scan, c, s, y, z, sums + i * line);
            else add_view<false, false>(seen, stride, n, scan, c, s, y, z, sums + i * line);
          }
        }
        for (i64 i = 0; i < count; i++)
          memcpy(images + ((problem * slices + slice) * n.height + top + i) * n.width, sums + i * line, n.width * sizeof(real));
      }
    }
  }
}
