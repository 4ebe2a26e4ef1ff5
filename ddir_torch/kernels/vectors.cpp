// Inner products and linear combinations, one scalar for each problem. See vectors.py.
#include "simd.h"

constexpr i64 PIECE = 8192;

template <class Term>
static void sum_terms(real* sums, i64 problems, i64 size, int threads, Term term) {
  const i64 pieces = ceil_div(size, PIECE);
  Scratch partial(problems * pieces);
  PARALLEL SHARED_LOOP for (i64 task = 0; task < problems * pieces; task++) {
    const i64 first = task % pieces * PIECE;
    i64 i = task / pieces * size + first;
    const i64 end = i + min(PIECE, size - first);
    Vec sum[4] = {};
    for (; i + 4 * LANES <= end; i += 4 * LANES)
      UNROLL for (int j = 0; j < 4; j++) sum[j] += term(i + j * LANES, LANES);
    for (; i < end; i += LANES) sum[0] += term(i, end - i);
    partial[task] = sum_lanes(sum[0] + sum[1] + sum[2] + sum[3]);
  }
  add_up(partial, sums, problems, pieces);
}

extern "C" void dot(const real* a, const real* b, real* sums, i64 problems, i64 size, int threads) {
  sum_terms(sums, problems, size, threads,
            [=](i64 i, i64 count) { return load_some(a + i, count) * load_some(b + i, count); });
}

extern "C" void difference(const real* a, const real* b, real* out, real* squares, i64 problems,
                           i64 size, int threads) {
  sum_terms(squares, problems, size, threads, [=](i64 i, i64 count) {
    Vec change = load_some(a + i, count) - load_some(b + i, count);
    if (out) store_some(out + i, change, count);
    return change * change;
  });
}

extern "C" void descend(const real* u, const real* a, const real* x, const real* b, const real* y,
                        real* out, i64 problems, i64 size, int threads) {
  const i64 pieces = ceil_div(size, PIECE);
  PARALLEL SHARED_LOOP for (i64 task = 0; task < problems * pieces; task++) {
    const i64 problem = task / pieces, first = problem * size + task % pieces * PIECE;
    const i64 end = min(first + PIECE, (problem + 1) * size);
    const real along_x = a[problem], along_y = b[problem];
    for (i64 i = first; i < end; i += LANES) {
      const i64 n = end - i;
      Vec moved = load_some(u + i, n) - along_x * load_some(x + i, n) - along_y * load_some(y + i, n);
      store_some(out + i, moved, n);
    }
  }
}
