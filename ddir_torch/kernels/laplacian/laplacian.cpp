// The weighted Laplacian with repeated edges.
#include "simd.h"

// Either set of weights may be null.
extern "C" void laplacian(const real* images, const real* weights, const real* axial_weights, real* out,
                          i64 planes, i64 depth, i64 height, i64 width, int threads) {
  const i64 area = height * width;
  PARALLEL SHARED_LOOP for (i64 row = 0; row < planes * height; row++) {
    const i64 y = row % height, z = row / height % depth;
    const i64 up = y ? -width : 0, down = y + 1 < height ? width : 0;
    const i64 front = z ? -area : 0, back = z + 1 < depth ? area : 0;
    // At one sample or at a vector of them, by what `read` returns.
    auto value = [&](auto read, i64 i, i64 left, i64 right) {
      const auto here = read(images + i);
      auto bend = [&](i64 before, i64 after) { return (read(images + i + after) - here) - (here - read(images + i + before)); };
      auto sum = bend(up, down) + bend(left, right);
      if (weights) sum *= read(weights + i);
      return axial_weights ? sum + read(axial_weights + i) * bend(front, back) : sum;
    };
    auto one = [&](i64 x) {
      out[row * width + x] = value([](const real* at) { return *at; }, row * width + x, -(x > 0), x + 1 < width);
    };
    if (width < LANES + 2) {
      for (i64 x = 0; x < width; x++) one(x);
      continue;
    }
    one(0), one(width - 1);
    for (i64 x = 1; x < width - 1; x += LANES) {
      const i64 i = row * width + min(x, width - 1 - LANES);
      store(out + i, value([](const real* at) { return load(at); }, i, -1, 1));
    }
  }
}
