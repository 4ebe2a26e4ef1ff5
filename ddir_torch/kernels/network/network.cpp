// The specimen prior's convolutions, plane by plane, so that the hidden channels stay in the cache.
// A band of rows lies in one line for each channel, with a zero between rows and zeros around it.
// A tap is then an offset, and a layer a matrix product.
#include "simd.h"

constexpr int GROUP = REGISTERS / 4, VECTORS = 3;  // output channels and vectors that stay in registers
constexpr i64 PIECE = VECTORS * LANES, HALO = 3, BAND_PIXELS = 1 << 15, LEAST_ROWS = 48;

// Weights (outputs, inputs, taps) as (outputs / GROUP, taps, inputs, GROUP).
struct Layer {
  i64 outputs, inputs, taps;
  Scratch weights;
  Layer(const real* matrix, i64 outputs, i64 inputs, i64 taps)
      : outputs(outputs), inputs(inputs), taps(taps), weights(outputs * inputs * taps) {
    for (i64 o = 0; matrix && o < outputs; o++)
      for (i64 i = 0; i < inputs; i++)
        for (i64 t = 0; t < taps; t++)
          weights[((o / GROUP * taps + t) * inputs + i) * GROUP + o % GROUP] = *matrix++;
  }

  // Tap t of channel i is read at in[t] + i * stride. `mask` is 0 between and after the rows.
  template <bool RELU>
  void apply(const real* const* in, const real* bias, const real* mask, real* out, i64 length, i64 stride) const {
    SHARED_LOOP for (i64 x = 0; x < length; x += PIECE) {
      const real* weight = weights;
      for (i64 first = 0; first < outputs; first += GROUP) {
        Vec sums[GROUP][VECTORS];
        UNROLL for (int o = 0; o < GROUP; o++)
          UNROLL for (int j = 0; j < VECTORS; j++) sums[o][j] = splat(bias ? bias[first + o] : 0);
        for (i64 t = 0; t < taps; t++)
          for (const real *at = in[t] + x, *end = at + inputs * stride; at < end; at += stride, weight += GROUP) {
            Vec values[VECTORS];
            UNROLL for (int j = 0; j < VECTORS; j++) values[j] = in_register(load(at + j * LANES));
            UNROLL for (int o = 0; o < GROUP; o++) {
              const Vec factor = in_register(splat(weight[o]));
              UNROLL for (int j = 0; j < VECTORS; j++) sums[o][j] += factor * values[j];
            }
          }
        UNROLL for (int j = 0; j < VECTORS; j++) {
          const Ints is_inside = load(mask + x + j * LANES) != 0;
          UNROLL for (int o = 0; o < GROUP; o++) {
            const Vec value = RELU ? max(Vec{}, sums[o][j]) : sums[o][j];
            store(out + (first + o) * stride + x + j * LANES, is_inside ? value : Vec{});
          }
        }
      }
    }
  }
};

// Features and results are (channels, problems, depth, height, width), and `biases` has a row for each
// problem. `hidden` and `outputs` are multiples of 8. Without `axial`, the planes stay apart.
extern "C" void network(const real* features, const real* first_matrix, const real* axial_matrix,
                        const real* second_matrix, const real* last_matrix, const real* biases, real* out,
                        i64 inputs, i64 hidden, i64 outputs, i64 problems, i64 depth, i64 height, i64 width,
                        int threads) {
  const Layer first(first_matrix, hidden, inputs, 9), second(second_matrix, hidden, hidden, 9);
  const Layer last(last_matrix, outputs, hidden, 9), axial(axial_matrix, hidden, hidden, 3);
  for (i64 o = 0; o < hidden; o++) axial.weights[((o / GROUP * 3 + 1) * hidden + o) * GROUP + o % GROUP] += 1;

  const i64 pitch = width + 1, rows = ceil_div(height, ceil_div(height, max(BAND_PIXELS / pitch, LEAST_ROWS)));
  const i64 margin = whole_vectors(pitch + 1), room = ceil_div((rows + 2 * HALO) * pitch, PIECE) * PIECE;
  const i64 stride = (ceil_div(room + margin, LINE) | 1) * LINE;  // odd, or the channels share cache sets
  const i64 block = max(max(inputs, outputs), hidden) * stride, size = problems * depth * height * width;
  Scratch memory(margin + 6 * block), mask(room);
  real *const ring = memory + margin, *const zeros = ring + 3 * block, *const a = zeros + block, *const b = a + block;

  for (i64 top = 0; top < height; top += rows) {
    const i64 start = max<i64>(top - HALO, 0), count = min(top + rows + HALO, height) - start;
    const i64 length = count * pitch;
    if (top) memory.clear();
    for (i64 x = 0; x < room; x++) mask[x] = x < length && x % pitch < width;
    PARALLEL for (i64 problem = 0; problem < problems; problem++) {
      const real* const bias = biases + problem * (2 * hidden + outputs);
      auto in_plane = [&](auto is_rectified, const Layer& layer, const real* in, i64 first_bias, real* to) {
        const real* taps[9];
        for (int t = 0; t < 9; t++) taps[t] = in + (t / 3 - 1) * pitch + t % 3 - 1;
        layer.apply<is_rectified>(taps, bias + first_bias, mask, to, length, stride);
      };
      auto plane = [&](i64 z) { return z < 0 || z >= depth ? zeros : ring + z % 3 * block; };
      auto row = [&](i64 channel, i64 z, i64 y) { return channel * size + ((problem * depth + z) * height + y) * width; };
      for (i64 z = -1; z < depth; z++) {
        if (z + 1 < depth) {
          SHARED_LOOP for (i64 channel = 0; channel < inputs; channel++)
            for (i64 y = 0; y < count; y++)
              memcpy(a + channel * stride + y * pitch, features + row(channel, z + 1, start + y), width * sizeof(real));
          in_plane(std::true_type(), first, a, 0, plane(z + 1));
        }
        if (z < 0) continue;
        const real* const planes[] = {plane(z - 1), plane(z), plane(z + 1)};
        if (axial_matrix) axial.apply<false>(planes, nullptr, mask, a, length, stride);
        in_plane(std::true_type(), second, axial_matrix ? a : planes[1], hidden, b);
        in_plane(std::false_type(), last, b, 2 * hidden, a);
        SHARED_LOOP for (i64 channel = 0; channel < outputs; channel++)
          for (i64 y = top; y < min(top + rows, height); y++)
            memcpy(out + row(channel, z, y), a + channel * stride + (y - start) * pitch, width * sizeof(real));
      }
    }
  }
}
