// Shared by the kernels. REAL is float or double; Vec is one register of them.
#pragma once
#include <stdint.h>
#include <string.h>

#include <utility>

using real = REAL;
using i64 = int64_t;

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int REGISTERS = 32;
#else
constexpr int REGISTERS = 16;
#endif
constexpr int LANES = VECTOR_BYTES / sizeof(real), LINE = 64 / sizeof(real);  // of the cache

typedef real Vec __attribute__((vector_size(VECTOR_BYTES)));
using Ints = decltype(Vec{} < Vec{});
using Int = decltype(+Ints{}[0]);

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 128")
#define UNROLL_FEW _Pragma("GCC unroll 5")
#define PARALLEL _Pragma("omp parallel num_threads(threads) if (threads > 1)")
#define SHARED_LOOP _Pragma("omp for schedule(static)")

template <class T> INLINE T min(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T max(T a, T b) { return a > b ? a : b; }
INLINE i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
INLINE i64 whole_vectors(i64 count) { return ceil_div(count, LANES) * LANES; }

INLINE Vec splat(real value) { return value - Vec{}; }
INLINE Vec load(const real* from) { Vec v; memcpy(&v, from, sizeof v); return v; }
INLINE void store(real* to, Vec v) { memcpy(to, &v, sizeof v); }
INLINE void fetch(const void* soon) { __builtin_prefetch(soon, 0, 2); }  // any address will do
INLINE void add_to(real* to, Vec v) { store(to, load(to) + v); }
INLINE Vec magnitude(Vec v) { return Vec(Ints(v) & ~Ints(-Vec{})); }

// Lane i of the result is lane PICK(i) of a and b, laid end to end.
template <int (*PICK)(int), int... I>
INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, PICK(I)...);
#else
  return __builtin_shuffle(a, b, Ints{PICK(I)...});
#endif
}
template <int (*PICK)(int)> INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<PICK>(a, b, std::make_integer_sequence<int, LANES>());
}

// Within each 16 bytes, where shuffles are cheap: the even or odd lanes of a, then those of b.
constexpr int NEAR = 16 / sizeof(real);
template <int ODD> constexpr int alternate_lane(int i) {
  const int lane = i % NEAR * 2 + ODD;
  return i / NEAR * NEAR + lane % NEAR + lane / NEAR * LANES;
}
template <int ODD> INLINE Vec alternate(Vec a, Vec b) { return shuffle<alternate_lane<ODD>>(a, b); }

// Or the compiler may load the vector again for each of its uses.
INLINE Vec in_register(Vec v) {
#if defined(__AVX__)
  asm("" : "+v"(v));
#endif
  return v;
}

// Or the compiler may work out each address from scratch.
template <class T> INLINE T* in_register(T* address) {
  asm("" : "+r"(address));
  return address;
}

// The last vector of a row may be partial.
INLINE Vec load_some(const real* from, i64 count) {
  if (count >= LANES) return load(from);
  Vec v{};
  memcpy(&v, from, count * sizeof(real));
  return v;
}
INLINE void store_some(real* to, Vec v, i64 count) {
  if (count >= LANES) store(to, v);
  else memcpy(to, &v, count * sizeof(real));
}

INLINE real sum_lanes(Vec v) {
  real sum = 0;
  for (int lane = 0; lane < LANES; lane++) sum += v[lane];
  return sum;
}

// Sums are taken in fixed pieces, so they do not depend on the batch or on the number of threads.
template <class Term> INLINE real sum_piece(i64 i, i64 end, Term term) {
  Vec sum[4] = {};
  for (; i + 4 * LANES <= end; i += 4 * LANES)
    UNROLL for (int j = 0; j < 4; j++) sum[j] += term(i + j * LANES, LANES);
  for (; i < end; i += LANES) sum[0] += term(i, end - i);
  return sum_lanes(sum[0] + sum[1] + sum[2] + sum[3]);
}
// out = a - b, for a piece that is still in the cache. Returns the sum of the squares.
INLINE real subtract(const real* a, const real* b, real* out, i64 size) {
  return sum_piece(0, size, [=](i64 i, i64 count) {
    const Vec change = load_some(a + i, count) - load_some(b + i, count);
    store_some(out + i, change, count);
    return change * change;
  });
}
INLINE void add_up(const real* partial, real* sums, i64 problems, i64 pieces) {
  for (i64 problem = 0; problem < problems; problem++) {
    double total = 0;
    for (i64 piece = 0; piece < pieces; piece++) total += partial[problem * pieces + piece];
    sums[problem] = total;
  }
}

// The index that i repeats, where an axis of n goes on by mirroring its edge pixel too.
INLINE i64 mirrored(i64 i, i64 n) {
  while (i < 0 || i >= n) i = i < 0 ? -1 - i : 2 * n - 1 - i;
  return i;
}

// Zeroed, aligned working memory.
template <class T> struct ScratchOf {
  i64 size;
  Vec* vectors;
  explicit ScratchOf(i64 count)
      : size(ceil_div(count * sizeof(T), VECTOR_BYTES) + 1), vectors(new Vec[size]) { clear(); }
  ScratchOf(const ScratchOf&) = delete;
  ~ScratchOf() { delete[] vectors; }
  void clear() { memset(vectors, 0, size * sizeof(Vec)); }
  operator T*() const { return reinterpret_cast<T*>(vectors); }
};
using Scratch = ScratchOf<real>;
