// The proximal map of total variation. See total_variation.py.
// All iterations sweep down the image together, each one row behind the one before, so only
// a few rows of the dual variables exist at a time and they stay in the cache.
#include "simd.h"

INLINE Vec square_root(Vec v) {
#if defined(__AVX__)
  if constexpr (sizeof(real) == 4) asm("vsqrtps %0, %0" : "+v"(v));
  else asm("vsqrtpd %0, %0" : "+v"(v));
#else
  UNROLL for (int lane = 0; lane < LANES; lane++) v[lane] = __builtin_sqrt(v[lane]);
#endif
  return v;
}

// u = f + div(p), for one row.
INLINE void primal(const real* f, const real* px, const real* py, const real* py_above, real* u,
                   i64 width) {
  for (i64 x = 0; x < width; x += LANES)
    store(u + x, load(f + x) + (load(px + x) - load(px + x - 1)) + (load(py + x) - load(py_above + x)));
}

// Solves rows [0, height) as one image, and writes rows [first, end). The dual variables, if they
// are not null, hold their x plane and, `area` further on, their y plane.
static void sweep(const real* image, const real* dual, real* out, real* dual_out, i64 area, i64 height, i64 width, i64 first, i64 end,
                  real weight, const real* momenta, i64 iterations) {
  enum { F, PX, PY, QX, QY, FIELDS };
  const i64 stride = whole_vectors(width) + LANES, depth = iterations + 2;
  Scratch ring(LANES + depth * FIELDS * stride), primals(2 * iterations * stride);
  Scratch zeros(stride), step_x(stride), last(stride);
  for (i64 x = 0; x < width - 1; x++) step_x[x] = 0.125;
  auto fields = [&](i64 y) { return ring + LANES + int(y) % int(depth) * FIELDS * stride; };

  for (i64 front = 0; front < end + iterations; front++) {
    if (front < height) {
      memset(fields(front), 0, FIELDS * stride * sizeof(real));
      memcpy(fields(front), image + front * width, width * sizeof(real));
      for (int field = PX; dual && field < FIELDS; field++)
        memcpy(fields(front) + field * stride, dual + (field - PX) % 2 * area + front * width,
               width * sizeof(real));
    }
    for (i64 k = max<i64>(front - height, 0); k < min(iterations, front + 1); k++) {
      const i64 y = front - k - 1;  // iteration k forms u on row y + 1, then updates row y
      real *u = primals + (2 * k + (y & 1)) * stride, *below = primals + (2 * k + (~y & 1)) * stride;
      if (y + 1 < height) {
        const real *next = fields(y + 1), *above = y < 0 ? zeros + 0 : fields(y) + QY * stride;
        primal(next, next + QX * stride, next + QY * stride, above, below, width);
      } else {
        below = u;
      }
      if (y < 0) continue;
      real *px = fields(y) + PX * stride, *py = px + stride, *qx = py + stride, *qy = qx + stride;
      const real momentum = momenta[k];
      for (i64 x = 0; x < width; x += LANES) {
        Vec here = load(u + x);
        Vec a = load(qx + x) + load(step_x + x) * (load(u + x + 1) - here);
        Vec b = load(qy + x) + real(0.125) * (load(below + x) - here);
        Vec shrink = weight / square_root(max(a * a + b * b, splat(weight * weight)));
        a *= shrink;
        b *= shrink;
        store(qx + x, a + momentum * (a - load(px + x)));
        store(qy + x, b + momentum * (b - load(py + x)));
        store(px + x, a);
        store(py + x, b);
      }
    }
    const i64 y = front - iterations;
    if (y < first) continue;
    const real* row = fields(y);
    primal(row, row + PX * stride, row + PY * stride, y ? fields(y - 1) + PY * stride : zeros + 0, last, width);
    memcpy(out + y * width, last, width * sizeof(real));
    for (int axis = 0; dual && axis < 2; axis++)
      memcpy(dual_out + axis * area + y * width, row + (PX + axis) * stride, width * sizeof(real));
  }
}

extern "C" void prox(const real* images, const real* weights, const real* momenta,
                     const real* dual, real* out, real* dual_out, i64 planes,
                     i64 height, i64 width, i64 iterations, int threads) {
  // A pixel feels only rows within `iterations` of it, so overlapping bands are exact.
  const i64 bands = min(ceil_div(threads, planes), ceil_div(height, 2 * iterations));
  PARALLEL SHARED_LOOP for (i64 task = 0; task < planes * bands; task++) {
    const i64 plane = task / bands, band = task % bands;
    const i64 first = height * band / bands, end = height * (band + 1) / bands;
    const i64 top = max<i64>(first - iterations - 1, 0), bottom = min(end + iterations + 1, height);
    const i64 offset = (plane * height + top) * width;
    const i64 area = height * width, pair = offset + plane * area;
    sweep(images + offset, dual ? dual + pair : nullptr, out + offset, dual ? dual_out + pair : nullptr,
          area, bottom - top, width, first - top, end - top, weights[plane], momenta, iterations);
  }
}
