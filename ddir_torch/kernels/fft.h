// One FFT in each lane of a vector: in place, of any length, with mixed radices.
#include "simd.h"

constexpr int LARGEST_PRIME = 256;  // as in transform.py

struct Complex { Vec re, im; };
struct Turn { real re, im; };

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
template <class T> INLINE Complex scaled(Complex a, T by) { return {a.re * by, a.im * by}; }
template <class T> INLINE T conjugate(T a) { return {a.re, -a.im}; }
INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }
template <class T> INLINE Complex times(Complex a, T b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE Turn turn(double share) {
  const double angle = -6.283185307179586 * share;
  return {real(__builtin_cos(angle)), real(__builtin_sin(angle))};
}

// The DFT of x[0, p), for p = 2, 4 or odd. turns[k * step] is exp(-2 pi i k / p).
template <int P> INLINE void butterfly(Complex* x, int p, const Turn* turns, i64 step) {
  if constexpr (P == 2) {
    const Complex a = x[0], b = x[1];
    x[0] = a + b, x[1] = a - b;
  } else if constexpr (P == 4) {
    const Complex a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = times_i(x[1] - x[3]);
    x[0] = a + c, x[1] = b - d, x[2] = a - c, x[3] = b + d;
  } else {
    Complex first = x[0], sums[(P ? P : LARGEST_PRIME) / 2], gaps[(P ? P : LARGEST_PRIME) / 2];
    UNROLL_FEW for (int j = 0; j < p / 2; j++) {
      sums[j] = x[j + 1] + x[p - 1 - j], gaps[j] = x[j + 1] - x[p - 1 - j];
      x[0] = x[0] + sums[j];
    }
    UNROLL_FEW for (int k = 1; k <= p / 2; k++) {
      Complex even = first, odd = {};
      int angle = 0;
      UNROLL_FEW for (int j = 0; j < p / 2; j++) {
        angle += angle + k < p ? k : k - p;
        even = even + scaled(sums[j], turns[angle * step].re);
        odd = odd + scaled(gaps[j], turns[angle * step].im);
      }
      x[k] = even + times_i(odd), x[p - k] = even - times_i(odd);
    }
  }
}

// Splits each run of `span` into `radix` runs, or joins them. P is the radix, or 0 for any.
// The inverse DFT is the DFT with the real and imaginary parts exchanged.
template <int P, bool INVERSE>
static void stage(Complex* z, i64 n, i64 span, int radix, const Turn* turns) {
  const int p = P ? P : radix;
  const i64 gap = span / p, runs = n / span;
  auto oriented = [](Complex a) { return INVERSE ? Complex{a.im, a.re} : a; };
  for (Complex* run = z; run < z + n; run += span)
    for (i64 j = 0; j < gap; j++) {
      Complex x[P ? P : LARGEST_PRIME];
      UNROLL_FEW for (int r = 0; r < p; r++) {
        x[r] = oriented({in_register(run[j + r * gap].re), in_register(run[j + r * gap].im)});
      }
      if (!INVERSE) butterfly<P>(x, p, turns, gap * runs);
      if (j) UNROLL_FEW for (int r = 1; r < p; r++) x[r] = times(x[r], turns[j * r * runs]);
      if (INVERSE) butterfly<P>(x, p, turns, gap * runs);
      UNROLL_FEW for (int r = 0; r < p; r++) {
        const Complex out = oriented(x[r]);
        run[j + r * gap].re = out.re, run[j + r * gap].im = out.im;
      }
    }
}

// `run<false>` leaves frequency k at place[k], where `run<true>` expects it. Neither divides by n.
struct Fft {
  i64 n, spans[64];
  int stages = 0;
  ScratchOf<Turn> turns;
  ScratchOf<i64> place;

  explicit Fft(i64 n) : n(n), turns(n), place(n) {
    for (i64 k = 0; k < n; k++) turns[k] = turn(double(k) / n);
    for (spans[0] = n; spans[stages] > 1; stages++) {
      const i64 span = spans[stages], known = n / span;
      int radix = span % 4 ? 2 : 4;
      while (span % radix) radix++;
      spans[stages + 1] = span / radix;
      for (i64 k = known; k < known * radix; k++) place[k] = place[k - known] + spans[stages + 1];
    }
  }

  template <bool INVERSE> void run(Complex* z) const {
    for (int i = 0; i < stages; i++) {
      const int s = INVERSE ? stages - 1 - i : i, radix = spans[s] / spans[s + 1];
      (radix == 2   ? stage<2, INVERSE>
       : radix == 3 ? stage<3, INVERSE>
       : radix == 4 ? stage<4, INVERSE>
       : radix == 5 ? stage<5, INVERSE>
                    : stage<0, INVERSE>)(z, n, spans[s], radix, turns);
    }
  }
};
