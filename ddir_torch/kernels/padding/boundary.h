// What lies past the edge of an axis.
#pragma once
#include "simd.h"

enum Mode { ZEROS, CIRCULAR, SYMMETRIC, REFLECT, REPLICATE };

// The index that i repeats on an axis of n, or -1 for a zero.
INLINE i64 source(i64 i, i64 n, i64 mode) {
  if (i >= 0 && i < n) return i;
  if (mode == ZEROS) return -1;
  if (mode == REPLICATE) return i < 0 ? 0 : n - 1;
  if (mode == SYMMETRIC) return mirrored(i, n);
  const i64 period = mode == CIRCULAR || n == 1 ? n : 2 * n - 2;
  i = (i % period + period) % period;
  return i < n ? i : period - i;
}
