// The proximal map of total variation. See total_variation.py.
// All iterations sweep down the image together, each one row behind the one before, so only
// a few rows of the dual variables exist at a time and they stay in the cache.
#include "simd.h"

INLINE Vec inverse_root(Vec v) {
  Vec root = v;
#if defined(__AVX__)
  if constexpr (sizeof(real) == 4) {  // an estimate, and one Newton step
#if defined(__AVX512F__)
    asm("vrsqrt14ps %0, %0" : "+v"(root));
#else
    asm("vrsqrtps %0, %0" : "+x"(root));
#endif
    return root + real(0.5) * root * (1 - v * root * root);
  }
  asm("vsqrtpd %0, %0" : "+v"(root));
#else
  UNROLL for (int lane = 0; lane < LANES; lane++) root[lane] = __builtin_sqrt(v[lane]);
#endif
  return 1 / root;
}

// One row of a dual variable.
struct Dual { real *x, *y; };

// u = f + div(p), for one row.
INLINE void primal(const real* f, Dual p, const real* above, real* u, i64 width) {
  for (i64 x = 0; x < width; x += LANES) {
    const Vec divergence = (load(p.x + x) - load(p.x + x - 1)) + (load(p.y + x) - load(above + x));
    store_some(u + x, load(f + x) + divergence, width - x);
  }
}

// p = the projection of from + gradient(u) / 8, and with momentum, q runs ahead of it.
template <bool WITH_MOMENTUM>
INLINE void ascend(Dual from, Dual p, Dual q, const real* u, const real* below, const real* step_x,
                   real weight, real momentum, i64 width) {
  for (i64 x = 0; x < width; x += LANES) {
    const Vec here = load(u + x);
    Vec a = load(from.x + x) + load(step_x + x) * (load(u + x + 1) - here);
    Vec b = load(from.y + x) + real(0.125) * (load(below + x) - here);
    const Vec shrink = weight * inverse_root(max(a * a + b * b, splat(weight * weight)));
    a *= shrink;
    b *= shrink;
    if (WITH_MOMENTUM) {
      store(q.x + x, a + momentum * (a - load(p.x + x)));
      store(q.y + x, b + momentum * (b - load(p.y + x)));
    }
    store(p.x + x, a);
    store(p.y + x, b);
  }
}

// Solves rows [0, height) as one image, and writes rows [first, end). The dual variables, if they
// are not null, hold their x plane and, `area` further on, their y plane.
static void sweep(const real* image, const real* dual, real* out, real* dual_out, i64 area,
                  i64 height, i64 width, i64 first, i64 end, real weight, const real* momenta,
                  i64 iterations) {
  enum { F, P, Q = P + 2, FIELDS = Q + 2 };
  const i64 stride = whole_vectors(width) + LANES, depth = iterations + 2, bytes = width * sizeof(real);
  Scratch ring(LANES + depth * FIELDS * stride), primals(2 * iterations * stride);
  Scratch zeros(stride), step_x(stride);
  for (i64 x = 0; x < width - 1; x++) step_x[x] = 0.125;
  auto row = [&](i64 y, int field) { return ring + LANES + (int(y) % int(depth) * FIELDS + field) * stride; };
  auto pair = [&](i64 y, int field) { return Dual{row(y, field), row(y, field) + stride}; };

  for (i64 front = 0; front < end + iterations; front++) {
    if (front < height) {
      memcpy(row(front, F), image + front * width, bytes);
      for (int axis = 0; axis < 2; axis++)
        memcpy(row(front, P + axis), dual ? dual + axis * area + front * width : zeros + 0, bytes);
    }
    for (i64 k = max<i64>(front - height, 0); k < min(iterations, front + 1); k++) {
      const i64 y = front - k - 1;  // iteration k forms u on row y + 1, then updates row y
      const int from = k < 2 ? P : Q;  // the first momentum is 0
      real *u = primals + (2 * k + (y & 1)) * stride, *below = primals + (2 * k + (~y & 1)) * stride;
      if (y + 1 == height) below = u;
      else primal(row(y + 1, F), pair(y + 1, from), y < 0 ? zeros + 0 : row(y, from + 1), below, stride - LANES);
      if (y < 0) continue;
      const Dual start = pair(y, from), p = pair(y, P), q = pair(y, Q);
      if (k && k + 1 < iterations) ascend<true>(start, p, q, u, below, step_x, weight, momenta[k], width);
      else ascend<false>(start, p, q, u, below, step_x, weight, 0, width);
    }
    const i64 y = front - iterations;
    if (y < first) continue;
    primal(row(y, F), pair(y, P), y ? row(y - 1, P + 1) : zeros + 0, out + y * width, width);
    for (int axis = 0; dual && axis < 2; axis++)
      memcpy(dual_out + axis * area + y * width, row(y, P + axis), bytes);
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
