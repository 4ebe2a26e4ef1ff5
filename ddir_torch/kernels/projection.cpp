// Line integrals of bilinear interpolants, and their exact transpose. See projection.py.
// Pixels and cells hold WIDTH planes side by side, so one set of weights serves a whole vector.
// The image has a frame of zeros, and is walked in bands of rows that fit the cache.
#include "simd.h"

// A compiler keeps a vector wider than its registers in memory, so a pixel is split by hand.
constexpr int PART = WIDTH < LANES ? WIDTH : LANES, PARTS = WIDTH / PART;
typedef real Part __attribute__((vector_size(PART * sizeof(real)), aligned(sizeof(real))));
struct Pixel { Part parts[PARTS]; };
#define EACH_PART UNROLL for (int p = 0; p < PARTS; p++)
INLINE void operator+=(Pixel& a, const Pixel& b) { EACH_PART a.parts[p] += b.parts[p]; }
INLINE Pixel operator+(const Pixel& a, const Pixel& b) { Pixel c; EACH_PART c.parts[p] = a.parts[p] + b.parts[p]; return c; }
INLINE Pixel operator-(const Pixel& a, const Pixel& b) { Pixel c; EACH_PART c.parts[p] = a.parts[p] - b.parts[p]; return c; }
INLINE Pixel operator*(real x, const Pixel& a) { Pixel c; EACH_PART c.parts[p] = x * a.parts[p]; return c; }

constexpr i64 BAND = 32;
constexpr int RUN = 64;

struct Scan { double center, spacing, axis_row, axis_column, source, reach; };
struct Ray { double x, y, dx, dy, per_dx, per_dy; };

static void trace(const Scan& scan, double angle, i64 cells, Ray* rays) {
  const double c = __builtin_cos(angle), s = __builtin_sin(angle);
  for (i64 cell = 0; cell < cells; cell++) {
    double offset = (cell - scan.center) * scan.spacing, across = c, along = s;
    if (scan.source > 0) {  // a fan's ray is the parallel ray of a slightly different angle
      const double length = __builtin_sqrt(offset * offset + scan.reach * scan.reach);
      across = (c * scan.reach + s * offset) / length;
      along = (s * scan.reach - c * offset) / length;
      offset *= scan.source / length;
    }
    auto inverse = [](double d) { return d == 0 ? 1e200 : 1 / d; };
    rays[cell] = {scan.axis_column + 1 + offset * across, scan.axis_row + 1 - offset * along,
                  along, across, inverse(along), inverse(across)};
  }
}

// Calls visit(pixel index, right fraction, down fraction) for the ray's samples in rows [top, end).
template <class Visit>
INLINE void walk(const Ray& ray, i64 top, i64 end, i64 width, i64 steps, Visit visit) {
  const double y0 = (top - ray.y) * ray.per_dy, y1 = (end - ray.y) * ray.per_dy;
  const double x0 = -ray.x * ray.per_dx, x1 = (width - 1 - ray.x) * ray.per_dx;
  const double from = max(max(min(y0, y1), min(x0, x1)), double(-(steps / 2)));
  const double to = min(min(max(y0, y1), max(x0, x1)), double(steps - steps / 2));
  if (from >= to) return;
  // Neighbouring bands round their shared edge alike, so each sample falls in exactly one.
  const int stop = __builtin_ceil(to), last_x = width - 2, last_y = end - top - 1, stride = width;
  const real dx = ray.dx, dy = ray.dy;
  for (int t = __builtin_ceil(from); t < stop; t += RUN) {
    const int count = min(RUN, stop - t);
    const double start = ray.x + t * ray.dx;
    const int column = start;  // kept apart, so that the fractions keep their digits
    const real x = start - column, y = ray.y + t * ray.dy - top;
    alignas(64) real right[RUN], down[RUN];
    alignas(64) Int index[RUN];
    Vec i;
    UNROLL for (int lane = 0; lane < LANES; lane++) i[lane] = lane;
    for (int v = 0; v * LANES < count; v++, i += LANES) {
      const Vec xs = x + i * dx, ys = y + i * dy;
      Ints ix = __builtin_convertvector(xs, Ints);
      ix += __builtin_convertvector(ix, Vec) > xs;  // true is -1: round down
      ix = min(max(ix, Ints{} - column), Ints{} + (last_x - column));
      const Ints iy = min(__builtin_convertvector(max(ys, Vec{}), Ints), Ints{} + last_y);
      store(right + v * LANES, xs - __builtin_convertvector(ix, Vec));
      store(down + v * LANES, ys - __builtin_convertvector(iy, Vec));
      const Ints pixel = iy * stride + ix + column;
      memcpy(index + v * LANES, &pixel, sizeof pixel);
    }
    for (int n = 0; n < count; n++) visit(index[n], right[n], down[n]);
  }
}

extern "C" void project(const Pixel* image, const double* angles, const Scan* scan, Pixel* sinogram,
                        i64 height, i64 width, i64 views, i64 cells, i64 steps, int threads) {
  constexpr i64 VIEWS = 8;  // that share a band while it is in the cache
  const i64 band = max(BAND, 18000 / width);
  PARALLEL {
    Ray* rays = new Ray[VIEWS * cells];
    SHARED_LOOP for (i64 first = 0; first < views; first += VIEWS) {
      const i64 count = min(VIEWS, views - first);
      for (i64 v = 0; v < count; v++) trace(*scan, angles[first + v], cells, rays + v * cells);
      for (i64 top = 0; top < height - 1; top += band)
        for (i64 r = 0; r < count * cells; r++) {
          const Pixel *upper = image + top * width, *lower = upper + width;
          Pixel sum{}, slope{};
          walk(rays[r], top, min(top + band, height - 1), width, steps, [&](i64 i, real x, real y) {
            const Pixel above = upper[i] + x * (upper[i + 1] - upper[i]);
            sum += above;
            slope += y * (lower[i] + x * (lower[i + 1] - lower[i]) - above);
          });
          sinogram[first * cells + r] += sum + slope;
        }
    }
    delete[] rays;
  }
}

extern "C" void back_project(Pixel* image, const double* angles, const Scan* scan,
                             const Pixel* sinogram, i64 height, i64 width, i64 views, i64 cells,
                             i64 steps, int threads) {
  PARALLEL {
    Ray* rays = new Ray[cells];
    // Neighbouring bands share a row, so the even ones go first and then the odd ones.
    for (i64 parity = 0; parity < 2; parity++)
      _Pragma("omp for schedule(dynamic)")
      for (i64 top = parity * BAND; top < height - 1; top += 2 * BAND)
        for (i64 view = 0; view < views; view++) {
          trace(*scan, angles[view], cells, rays);
          Pixel *upper = image + top * width, *lower = upper + width;
          for (i64 cell = 0; cell < cells; cell++) {
            const Pixel value = 1 * sinogram[view * cells + cell];  // part by part, into registers
            walk(rays[cell], top, min(top + BAND, height - 1), width, steps, [&](i64 i, real x, real y) {
              const Pixel below = y * value, above = value - below;
              upper[i] += above - x * above;
              upper[i + 1] += x * above;
              lower[i] += below - x * below;
              lower[i + 1] += x * below;
            });
          }
        }
    delete[] rays;
  }
}

// Adds each view's row, interpolated linearly, to every pixel. The rows have a frame of zeros.
extern "C" void smear(Pixel* image, const double* angles, const Scan* scan, const Pixel* rows,
                      i64 height, i64 width, i64 views, i64 cells, i64, int threads) {
  constexpr i64 ROWS = 8;
  PARALLEL SHARED_LOOP for (i64 top = 0; top < height; top += ROWS)
    for (i64 view = 0; view < views; view++) {
      const double c = __builtin_cos(angles[view]), s = __builtin_sin(angles[view]);
      const double per_cell = 1 / scan->spacing, center = scan->center, source = scan->source;
      const Pixel* row = rows + view * cells;
      for (i64 i = top; i < min(top + ROWS, height); i++) {
        const double y = i - scan->axis_row;
        double x = -scan->axis_column;
        for (i64 j = 0; j < width; j++, x++) {
          const double zoom = source > 0 ? source / (source - x * s - y * c) : 1;
          const double place = min(max((x * c - y * s) * zoom * per_cell + center, 0.0), cells - 2.0);
          const i64 cell = place;
          const Pixel value = row[cell] + real(place - cell) * (row[cell + 1] - row[cell]);
          image[i * width + j] += real(zoom * zoom) * value;
        }
      }
    }
}
