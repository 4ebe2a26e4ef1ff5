// Independent chains of multiply-adds that never leave the registers. See roofline.py.
#include "simd.h"

constexpr int CHAINS = 12;

// Writes the number of operations done, and a result so that none is optimised away.
extern "C" void peak(real* out, i64 rounds, int threads) {
  const Vec factor = splat(out[0]), term = splat(out[1]);
  PARALLEL {
    Vec chains[CHAINS];
    UNROLL for (int c = 0; c < CHAINS; c++) chains[c] = splat(c);
    for (i64 round = 0; round < rounds; round++)
      UNROLL for (int c = 0; c < CHAINS; c++) chains[c] = chains[c] * factor + term;
    UNROLL for (int c = 1; c < CHAINS; c++) chains[0] += chains[c];
    _Pragma("omp critical") {
      out[2] += 2.0 * LANES * CHAINS * rounds;
      out[3] += sum_lanes(chains[0]);
    }
  }
}
