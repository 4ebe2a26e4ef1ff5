// FFTs whose lengths are products of 2, 3 and 5. Each lane of a vector runs its own transform: of a
// row, or of a column of the half spectrum.
#pragma once
#include "simd.h"

struct Complex {
  Vec re, im;
  // Or GCC copies it 16 bytes at a time, which stalls the next load of a whole vector.
  Complex& operator=(const Complex& other) { return re = other.re, im = other.im, *this; }
};
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(real a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex times(Complex a, Vec re, Vec im) { return {a.re * re - a.im * im, a.re * im + a.im * re}; }

// The R-point transform, with exp(SIGN i ...).
template <int R, int SIGN> INLINE void butterfly(Complex* z) {
  auto turned = [](Complex a) { return SIGN > 0 ? Complex{-a.im, a.re} : Complex{a.im, -a.re}; };
  const Complex first = z[0], sum = z[1] + z[R - 1], odd = turned(z[1] - z[R - 1]);
  if constexpr (R == 2) {
    z[0] = first + z[1], z[1] = first - z[1];
  } else if constexpr (R == 3) {
    const Complex even = first - real(0.5) * sum, across = real(0.8660254037844386) * odd;
    z[0] = first + sum, z[1] = even + across, z[2] = even - across;
  } else if constexpr (R == 4) {
    const Complex both = first + z[2], even = first - z[2];
    z[0] = both + sum, z[1] = even + odd, z[2] = both - sum, z[3] = even - odd;
  } else {
    constexpr real COS1 = 0.30901699437494745, COS2 = -0.8090169943749475;
    constexpr real SIN1 = 0.9510565162951535, SIN2 = 0.5877852522924731;
    const Complex sum2 = z[2] + z[3], odd2 = turned(z[2] - z[3]);
    const Complex even1 = first + COS1 * sum + COS2 * sum2, across1 = SIN1 * odd + SIN2 * odd2;
    const Complex even2 = first + COS2 * sum + COS1 * sum2, across2 = SIN2 * odd - SIN1 * odd2;
    z[0] = first + sum + sum2, z[1] = even1 + across1, z[4] = even1 - across1;
    z[2] = even2 + across2, z[3] = even2 - across2;
  }
}

// Cooley and Tukey's FFT in place. It leaves frequency k at place[k], where the inverse expects it.
struct Transform {
  i64 length;
  Scratch cosines, sines;
  ScratchOf<i64> place;

  explicit Transform(i64 length) : length(length), cosines(length), sines(length), place(length) {
    for (i64 k = 0; k < length; k++) {
      const double angle = 6.283185307179586 * k / length;
      cosines[k] = __builtin_cos(angle), sines[k] = __builtin_sin(angle);
      for (i64 n = length, rest = k, r; n > 1; rest /= r) r = radix(n), n /= r, place[k] += rest % r * n;
    }
  }
  static i64 radix(i64 n) { return n % 5 == 0 ? 5 : n % 3 == 0 ? 3 : __builtin_ctzll(n) % 2 ? 2 : 4; }

  // One pass over `count` values, which are transforms of length n side by side.
  template <int R, int SIGN> void pass(Complex* z, i64 count, i64 n) const {
    const i64 part = n / R, step = length / n;
    for (i64 j = 0; j < part; j++) {
      real re[R], im[R];
      UNROLL for (int r = 1; r < R; r++) re[r] = cosines[r * j * step], im[r] = SIGN * sines[r * j * step];
      for (Complex* at = z + j; at < z + count; at += n) {
        Complex v[R];
        UNROLL for (int r = 0; r < R; r++) v[r] = at[r * part];
        if (SIGN < 0) butterfly<R, SIGN>(v);
        if (j) UNROLL for (int r = 1; r < R; r++) v[r] = times(v[r], splat(re[r]), splat(im[r]));
        if (SIGN > 0) butterfly<R, SIGN>(v);
        UNROLL for (int r = 0; r < R; r++) at[r * part] = v[r];
      }
    }
  }

  // Depth first, until a part fits the nearest cache. SIGN is -1 forward and 1 back.
  template <int SIGN> void run(Complex* z, i64 count, i64 n) const {
    if (n == 1) return;
    if (count > n && count * sizeof(Complex) > 16384) {
      for (i64 first = 0; first < count; first += n) run<SIGN>(z + first, n, n);
      return;
    }
    const i64 r = radix(n);
    if (SIGN > 0) run<SIGN>(z, count, n / r);
    if (r == 2) pass<2, SIGN>(z, count, n);
    else if (r == 3) pass<3, SIGN>(z, count, n);
    else if (r == 4) pass<4, SIGN>(z, count, n);
    else pass<5, SIGN>(z, count, n);
    if (SIGN < 0) run<SIGN>(z, count, n / r);
  }
  void forward(Complex* z) const { run<-1>(z, length, length); }
  void back(Complex* z) const { run<1>(z, length, length); }
};

template <int B, int UPPER> constexpr int swapped_lane(int i) {
  return (i & B ? LANES + i - B : i) + UPPER * B;
}
template <int B = 1> INLINE void transpose(Vec* v) {
  UNROLL for (int i = 0; i < LANES; i++)
    if (!(i & B)) {
      const Vec a = v[i], b = v[i + B];
      v[i] = shuffle<swapped_lane<B, 0>>(a, b), v[i + B] = shuffle<swapped_lane<B, 1>>(a, b);
    }
  if constexpr (2 * B < LANES) transpose<2 * B>(v);
}
template <int ODD> constexpr int every_other_lane(int i) { return 2 * i + ODD; }

// Two sets of LANES real rows are the real and the imaginary part of one transform.
constexpr i64 STRIP = 2 * LANES;
constexpr Vec Complex::*PARTS[] = {&Complex::re, &Complex::im};

// `spectrum` holds, for each LANES frequencies along the rows, a column of `stride` values.
static void rows_forward(const Transform& along, const real* rows, i64 count, i64 width, Complex* z,
                         Complex* spectrum, i64 stride) {
  const i64 n = along.length;
  UNROLL for (int part = 0; part < 2; part++)
    for (i64 x = 0; x < n; x += LANES) {
      Vec v[LANES];
      UNROLL for (int i = 0; i < LANES; i++) {
        const i64 y = part * LANES + i;
        v[i] = y < count && x < width ? load_some(rows + y * width + x, width - x) : Vec{};
      }
      transpose(v);
      UNROLL for (int i = 0; i < LANES; i++) z[x + i].*PARTS[part] = v[i];
    }
  along.forward(z);
  for (i64 first = 0; first <= n / 2; first += LANES, spectrum += stride) {
    Vec v[4][LANES];
    UNROLL for (int i = 0; i < LANES; i++) {
      const i64 k = min(first + i, n / 2);
      const Complex &a = z[along.place[k]], &b = z[along.place[k ? n - k : 0]];
      v[0][i] = a.re + b.re, v[1][i] = a.im - b.im, v[2][i] = a.im + b.im, v[3][i] = b.re - a.re;
    }
    UNROLL for (int j = 0; j < 4; j++) {
      transpose(v[j]);
      UNROLL for (int i = 0; i < LANES; i++) spectrum[j / 2 * LANES + i].*PARTS[j % 2] = v[j][i];
    }
  }
}

static void rows_back(const Transform& along, real* rows, i64 count, i64 width, Complex* z,
                      const Complex* spectrum, i64 stride) {
  const i64 n = along.length;
  for (i64 first = 0; first <= n / 2; first += LANES, spectrum += stride) {
    Vec v[4][LANES];
    UNROLL for (int j = 0; j < 4; j++) {
      UNROLL for (int i = 0; i < LANES; i++) v[j][i] = spectrum[j / 2 * LANES + i].*PARTS[j % 2];
      transpose(v[j]);
    }
    for (i64 i = 0, k = first; i < LANES && k <= n / 2; i++, k++) {
      if (k == 0 || 2 * k == n) {
        z[along.place[k]] = {v[0][i], v[2][i]};
        continue;
      }
      z[along.place[k]] = {v[0][i] - v[3][i], v[1][i] + v[2][i]};
      z[along.place[n - k]] = {v[0][i] + v[3][i], v[2][i] - v[1][i]};
    }
  }
  along.back(z);
  UNROLL for (int part = 0; part < 2; part++)
    for (i64 x = 0; x < width; x += LANES) {
      Vec v[LANES];
      UNROLL for (int i = 0; i < LANES; i++) v[i] = z[x + i].*PARTS[part];
      transpose(v);
      UNROLL for (int i = 0; i < LANES; i++)
        if (part * LANES + i < count) store_some(rows + (part * LANES + i) * width + x, v[i], width - x);
    }
}
