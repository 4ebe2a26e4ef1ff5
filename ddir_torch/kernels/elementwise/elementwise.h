// What the kernels that cpu.py writes are made of.
#include "simd.h"

constexpr i64 PIECE = 8192;  // samples that one thread takes at a time

// As in torch, NaN wins.
INLINE Vec least(Vec a, Vec b) { return a != a ? a : min(a, b); }
INLINE Vec most(Vec a, Vec b) { return a != a ? a : max(a, b); }

template <class Function> INLINE Vec each_lane(Vec v, Function function) {
  for (int lane = 0; lane < LANES; lane++) v[lane] = function(v[lane]);
  return v;
}

// In float, both reduce their argument by powers of 2, and sum a series that is exact to rounding.
constexpr real LN2_HIGH = 0.693359375, LN2_LOW = -2.12194440054690583e-4;
constexpr int MANTISSA = 23, BIAS = 127;

INLINE Vec exponential(Vec v) {
  if constexpr (sizeof(real) == 8) return each_lane(v, [](real x) { return __builtin_exp(x); });
  const Vec x = least(most(v, splat(-110)), splat(90));
  const Ints n = __builtin_convertvector(x * real(1.4426950408889634) + real(256.5), Ints) - 256;
  const Vec whole = __builtin_convertvector(n, Vec), rest = x - whole * LN2_HIGH - whole * LN2_LOW;
  Vec sum = splat(1);
  UNROLL for (int k = 7; k > 0; k--) sum = 1 + sum * (rest * (real(1) / k));
  const Ints half = n >> 1;  // two factors, so that the result may overflow or be subnormal
  return sum * Vec((half + BIAS) << MANTISSA) * Vec((n - half + BIAS) << MANTISSA);
}

INLINE Vec logarithm(Vec v) {
  if constexpr (sizeof(real) == 8) return each_lane(v, [](real x) { return __builtin_log(x); });
  const Ints is_small = v < real(1e-30);  // and so perhaps subnormal
  const Ints bits = Ints(is_small ? v * real(0x1p64) : v);
  const Ints n = (bits - Ints(splat(0.7071067811865476))) >> MANTISSA;
  const Vec near_one = Vec(bits - (n << MANTISSA)), s = (near_one - 1) / (near_one + 1);
  Vec sum{};
  UNROLL for (int k = 9; k > 0; k -= 2) sum = real(2) / k + sum * (s * s);
  const Vec whole = __builtin_convertvector(n - (is_small & 64), Vec), infinity = splat(__builtin_inf());
  const Vec value = whole * LN2_HIGH + (sum * s + whole * LN2_LOW);
  return v > 0 ? (v < infinity ? value : v) : v == 0 ? -infinity : splat(__builtin_nan(""));
}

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
