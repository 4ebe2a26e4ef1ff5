// What the kernels that elementwise_cpu.py writes are made of.
#include "simd.h"

constexpr i64 PIECE = 8192;  // samples that one thread takes at a time

// As in torch, NaN wins.
INLINE Vec least(Vec a, Vec b) { return a != a ? a : min(a, b); }
INLINE Vec most(Vec a, Vec b) { return a != a ? a : max(a, b); }

template <class Function> INLINE Vec each_lane(Vec v, Function function) {
  for (int lane = 0; lane < LANES; lane++) v[lane] = function(v[lane]);
  return v;
}
INLINE Vec exponential(Vec v) { return each_lane(v, [](real x) { return __builtin_exp(x); }); }
INLINE Vec logarithm(Vec v) { return each_lane(v, [](real x) { return __builtin_log(x); }); }

INLINE Vec root(Vec v) {
#if defined(__AVX__)
  if constexpr (sizeof(real) == 4) asm("vsqrtps %0, %0" : "+v"(v));
  else asm("vsqrtpd %0, %0" : "+v"(v));
  return v;
#else
  return each_lane(v, [](real x) { return __builtin_sqrt(x); });
#endif
}

INLINE Vec first_lanes(Vec v, i64 count) {
  for (i64 lane = count; lane < LANES; lane++) v[lane] = 0;
  return v;
}

// body(index, count, chain) on a piece. Sums take two chains in turn, to hide the adder's latency.
template <class Body> INLINE void for_vectors(i64 i, i64 end, Body body) {
  for (; i + 2 * LANES <= end; i += 2 * LANES) body(i, LANES, 0), body(i + LANES, LANES, 1);
  for (; i < end; i += LANES) body(i, end - i, 0);
}
