// Inner products and linear combinations, one scalar for each problem. See vectors.py.
#include "simd.h"

constexpr i64 PIECE = 8192;

// terms(problem) gives the function of an index and a count whose values are summed.
template <class Terms>
static void sum_terms(real* sums, i64 problems, i64 size, int threads, Terms terms) {
  const i64 pieces = ceil_div(size, PIECE);
  Scratch partial(problems * pieces);
  PARALLEL SHARED_LOOP for (i64 task = 0; task < problems * pieces; task++) {
    const i64 problem = task / pieces, first = problem * size + task % pieces * PIECE;
    partial[task] = sum_piece(first, min(first + PIECE, (problem + 1) * size), terms(problem));
  }
  add_up(partial, sums, problems, pieces);
}

extern "C" void dot(const real* a, const real* b, real* sums, i64 problems, i64 size, int threads) {
  sum_terms(sums, problems, size, threads, [=](i64) {
    return [=](i64 i, i64 count) { return load_some(a + i, count) * load_some(b + i, count); };
  });
}

// out = u - a x - b y. A null `a` is 1; a null `y` or `out` is left out.
extern "C" void combine(const real* u, const real* a, const real* x, const real* b, const real* y,
                        real* out, real* squares, i64 problems, i64 size, int threads) {
  sum_terms(squares, problems, size, threads, [=](i64 problem) {
    const real along_x = a ? a[problem] : 1, along_y = y ? b[problem] : 0;
    return [=](i64 i, i64 count) __attribute__((always_inline)) {
      Vec moved = load_some(u + i, count) - along_x * load_some(x + i, count);
      if (y) moved -= along_y * load_some(y + i, count);
      if (out) store_some(out + i, moved, count);
      return moved * moved;
    };
  });
}
