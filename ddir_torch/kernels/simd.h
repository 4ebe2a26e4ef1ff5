// Shared by the kernels. REAL is float or double; Vec is one register of them.
#include <stdint.h>
#include <string.h>

using real = REAL;
using i64 = int64_t;

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
constexpr int LANES = VECTOR_BYTES / sizeof(real);

typedef real Vec __attribute__((vector_size(VECTOR_BYTES)));
using Ints = decltype(Vec{} < Vec{});

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 128")
#define PARALLEL _Pragma("omp parallel num_threads(threads) if (threads > 1)")
#define SHARED_LOOP _Pragma("omp for schedule(static)")

template <class T> INLINE T min(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T max(T a, T b) { return a > b ? a : b; }
INLINE i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
INLINE i64 whole_vectors(i64 count) { return ceil_div(count, LANES) * LANES; }

INLINE Vec splat(real value) { return value - Vec{}; }
INLINE Vec load(const real* from) { Vec v; memcpy(&v, from, sizeof v); return v; }
INLINE void store(real* to, Vec v) { memcpy(to, &v, sizeof v); }
INLINE void add_to(real* to, Vec v) { store(to, load(to) + v); }

// Or the compiler may load the vector again for each of its uses.
INLINE Vec in_register(Vec v) {
#if defined(__AVX__)
  asm("" : "+v"(v));
#endif
  return v;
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

// The index that i repeats, where an axis of n goes on by mirroring its edge pixel too.
INLINE i64 mirrored(i64 i, i64 n) {
  while (i < 0 || i >= n) i = i < 0 ? -1 - i : 2 * n - 1 - i;
  return i;
}

// Zeroed, aligned working memory.
struct Scratch {
  i64 size;
  Vec* vectors;
  explicit Scratch(i64 count) : size(ceil_div(count, LANES) + 1), vectors(new Vec[size]) { clear(); }
  Scratch(const Scratch&) = delete;
  ~Scratch() { delete[] vectors; }
  void clear() { memset(vectors, 0, size * sizeof(Vec)); }
  operator real*() const { return reinterpret_cast<real*>(vectors); }
};
