// A piece of an image with its surroundings, for filters of SIZE x SIZE. Include simd.h first.
constexpr int HALO = SIZE - 1;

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
