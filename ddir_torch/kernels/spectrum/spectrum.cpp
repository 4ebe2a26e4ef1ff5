// Filter planes and volumes by FFT.
#include "fft.h"

// `sign` is 0 if the gains are real, and else that of their imaginary part. `room` numbers are left in their row.
INLINE void multiply(Complex& value, const real* gain, i64 room, i64 sign, real scale) {
  const Vec a = scale * load_some(gain, room);
  const Vec b = sign && room > LANES ? scale * load_some(gain + LANES, room - LANES) : Vec{};
  value = sign ? times(value, shuffle<every_other_lane<0>>(a, b), real(sign) * shuffle<every_other_lane<1>>(a, b))
               : Complex{value.re * a, value.im * a};
}

// The planes take the sets of gains in turn.
// `work` is aligned, and holds each plane's half spectrum in whole strips and vectors.
extern "C" void filter_planes(const real* images, const real* gains, i64 sets, i64 sign, real* out, real* work,
                       i64 planes, i64 height, i64 width, i64 out_height, i64 out_width, i64 tall,
                       i64 wide, int threads) {
  const i64 half = wide / 2 + 1, columns = ceil_div(half, LANES), stride = ceil_div(tall, STRIP) * STRIP;
  const i64 strips = ceil_div(height, STRIP), out_strips = ceil_div(out_height, STRIP);
  const i64 numbers = sign ? 2 : 1;
  const real scale = 0.5 / (tall * wide);
  const Transform along(wide), down(tall);
  Complex* const spectra = reinterpret_cast<Complex*>(work);
  PARALLEL {
    ScratchOf<Complex> z(whole_vectors(wide));
    SHARED_LOOP for (i64 task = 0; task < planes * strips; task++) {
      const i64 plane = task / strips, y = task % strips * STRIP;
      rows_forward(along, images + (plane * height + y) * width, height - y, width, z,
                   spectra + plane * columns * stride + y, stride);
    }
    SHARED_LOOP for (i64 task = 0; task < planes * columns; task++) {
      const i64 first = task % columns * LANES, room = (half - first) * numbers;
      const real* gain = gains + (task / columns % sets * tall * half + first) * numbers;
      Complex* const column = spectra + task * stride;
      for (i64 y = strips * STRIP; y < stride; y++) column[y] = {Vec{}, Vec{}};
      down.forward(column);
      for (i64 k = 0; k < tall; k++, gain += half * numbers) {
        fetch(gain + 16 * half * numbers);
        multiply(column[down.place[k]], gain, room, sign, scale);
      }
      down.back(column);
    }
    SHARED_LOOP for (i64 task = 0; task < planes * out_strips; task++) {
      const i64 plane = task / out_strips, y = task % out_strips * STRIP;
      rows_back(along, out + (plane * out_height + y) * out_width, out_height - y, out_width, z,
                spectra + plane * columns * stride + y, stride);
    }
  }
}

// Only the planes and rows that hold data are transformed, and only those that are wanted come back.
// `work` holds the half spectra of max(depth, out_depth) planes, and the volumes take it in turn.
extern "C" void filter_volumes(const real* images, const real* gains, i64 sets, i64 sign, real* out,
                               real* work, i64 volumes, i64 depth, i64 height, i64 width, i64 out_depth,
                               i64 out_height, i64 out_width, i64 deep, i64 tall, i64 wide, int threads) {
  const i64 half = wide / 2 + 1, columns = ceil_div(half, LANES), stride = ceil_div(tall, STRIP) * STRIP;
  const i64 numbers = sign ? 2 : 1, area = columns * stride + 1;  // odd, or the planes share cache sets
  const i64 gain_area = tall * half * numbers;
  const real scale = 0.5 / (deep * tall * wide);
  const Transform along(wide), down(tall), through(deep);
  Complex* const spectra = reinterpret_cast<Complex*>(work);
  PARALLEL {
    ScratchOf<Complex> z(whole_vectors(max(wide, deep)));
    for (i64 volume = 0; volume < volumes; volume++) {
      SHARED_LOOP for (i64 plane = 0; plane < depth; plane++) {
        const real* const rows = images + (volume * depth + plane) * height * width;
        Complex* const spectrum = spectra + plane * area;
        for (i64 y = 0; y < height; y += STRIP)
          rows_forward(along, rows + y * width, height - y, width, z, spectrum + y, stride);
        for (Complex* column = spectrum; column < spectrum + columns * stride; column += stride) {
          for (i64 y = ceil_div(height, STRIP) * STRIP; y < stride; y++) column[y] = {Vec{}, Vec{}};
          down.forward(column);
        }
      }
      // In the order of the gains, which are the most to read.
      auto place = [&](i64 task) { return spectra + task % columns * stride + down.place[task / columns % tall]; };
      SHARED_LOOP for (i64 task = 0; task < tall * columns; task++) {
        const i64 first = task % columns * LANES, room = (half - first) * numbers;
        const real* gain = gains + volume % sets * deep * gain_area + (task / columns * half + first) * numbers;
        Complex *const line = place(task), *const next = place(task + 1);
        for (i64 plane = 0; plane < deep; plane++) z[plane] = plane < depth ? line[plane * area] : Complex{};
        through.forward(z);
        for (i64 k = 0; k < deep; k++, gain += gain_area) {
          fetch(gain + 2 * LANES * numbers), fetch(gain + 2 * LANES * numbers + LINE);
          if (k < max(depth, out_depth)) fetch(&next[k * area].re), fetch(&next[k * area].im);
          multiply(z[through.place[k]], gain, room, sign, scale);
        }
        through.back(z);
        for (i64 plane = 0; plane < out_depth; plane++) line[plane * area] = z[plane];
      }
      SHARED_LOOP for (i64 plane = 0; plane < out_depth; plane++) {
        real* const rows = out + (volume * out_depth + plane) * out_height * out_width;
        Complex* const spectrum = spectra + plane * area;
        for (Complex* column = spectrum; column < spectrum + columns * stride; column += stride) {
          down.back(column);
          for (i64 y = tall; y < stride; y++) column[y] = {Vec{}, Vec{}};  // they share transforms with real rows
        }
        for (i64 y = 0; y < out_height; y += STRIP)
          rows_back(along, rows + y * out_width, out_height - y, out_width, z, spectrum + y, stride);
      }
    }
  }
}

template <int UPPER> constexpr int interleaved_lane(int i) { return i / 2 + UPPER * LANES / 2 + i % 2 * LANES; }

// The real FFT of planes, with each real part beside its imaginary part; or, with `is_inverse`, the way back.
// A thread takes a whole plane, whose spectrum then stays in its cache.
extern "C" void transform_planes(real* images, real* spectra, i64 is_inverse, i64 planes, i64 tall, i64 wide,
                                 int threads) {
  const i64 half = wide / 2 + 1, columns = ceil_div(half, LANES), stride = ceil_div(tall, STRIP) * STRIP;
  const real scale = is_inverse ? 1.0 / (tall * wide) : 0.5;
  const Transform along(wide), down(tall);
  PARALLEL {
    ScratchOf<Complex> z(whole_vectors(wide)), work(columns * stride);
    SHARED_LOOP for (i64 plane = 0; plane < planes; plane++) {
      real* const rows = images + plane * tall * wide;
      auto each_vector = [&](auto move) {
        for (i64 k = 0; k < tall; k++)
          for (i64 first = 0; first < half; first += LANES)
            move(work[first / LANES * stride + down.place[k]], spectra + 2 * ((plane * tall + k) * half + first), 2 * (half - first));
      };
      if (is_inverse) {
        each_vector([&](Complex& value, const real* at, i64 room) {
          const Vec a = scale * load_some(at, room), b = room > LANES ? scale * load_some(at + LANES, room - LANES) : Vec{};
          value = {shuffle<every_other_lane<0>>(a, b), shuffle<every_other_lane<1>>(a, b)};
        });
        for (i64 column = 0; column < columns; column++) down.back(work + column * stride);
        for (i64 y = 0; y < tall; y += STRIP) rows_back(along, rows + y * wide, tall - y, wide, z, work + y, stride);
      } else {
        for (i64 y = 0; y < tall; y += STRIP) rows_forward(along, rows + y * wide, tall - y, wide, z, work + y, stride);
        for (i64 column = 0; column < columns; column++) down.forward(work + column * stride);
        each_vector([&](const Complex& value, real* at, i64 room) {
          store_some(at, scale * shuffle<interleaved_lane<0>>(value.re, value.im), room);
          if (room > LANES) store_some(at + LANES, scale * shuffle<interleaved_lane<1>>(value.re, value.im), room - LANES);
        });
      }
    }
  }
}
