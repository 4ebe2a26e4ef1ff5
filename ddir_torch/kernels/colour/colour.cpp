// Brightness and colour differences. See colour.py. A task is one row of 2 x 2 blocks.
#include "simd.h"

#define EACH(x, count) _Pragma("omp simd") for (i64 x = 0; x < count; x++)
#define EACH_TASK SHARED_LOOP for (i64 task = 0; task < problems * h; task++)

constexpr real ROOT_THIRD = 0.57735026918962576, ROOT_HALF = 0.70710678118654752;
constexpr real ROOT_SIXTH = 0.40824829046386302;

// Rows of working memory, each with room for an even width.
struct Rows {
  i64 stride;
  Scratch values;
  Rows(i64 count, i64 width) : stride(whole_vectors(width + 3)), values(count * stride) {}
  real* operator[](i64 row) const { return values + row * stride; }
};

INLINE void to_colours(const real* r, i64 area, i64 width, real* first, real* second) {
  const real *g = r + area, *b = g + area;
  EACH(x, width) first[x] = (r[x] - b[x]) * ROOT_HALF, second[x] = (r[x] - 2 * g[x] + b[x]) * ROOT_SIXTH;
  first[width] = first[width - 1], second[width] = second[width - 1];
}

INLINE void halve(const real* upper, const real* lower, i64 width, real* out) {
  EACH(x, width / 2) out[x] = (upper[2 * x] + lower[2 * x] + upper[2 * x + 1] + lower[2 * x + 1]) / 4;
  if (width % 2) out[width / 2] = (upper[width - 1] + lower[width - 1]) / 2;
}

// Row y of a plane (h, w) that is doubled bilinearly.
static void doubled(const real* plane, i64 h, i64 w, i64 y, real* mixed, real* out) {
  const real *near = plane + y / 2 * w, *far = plane + min(max<i64>(y / 2 + y % 2 * 2 - 1, 0), h - 1) * w;
  EACH(x, w) mixed[x + 1] = (3 * near[x] + far[x]) / 16;
  mixed[0] = mixed[1], mixed[w + 1] = mixed[w];
  EACH(x, w) out[2 * x] = 3 * mixed[x + 1] + mixed[x], out[2 * x + 1] = 3 * mixed[x + 1] + mixed[x + 2];
}

// Row y of the means over 3 x 3.
static void around(const real* plane, i64 h, i64 w, i64 y, real* sums, real* out) {
  const real *above = plane + max<i64>(y - 1, 0) * w, *row = plane + y * w, *below = plane + min(y + 1, h - 1) * w;
  EACH(x, w) sums[x + 1] = above[x] + row[x] + below[x];
  sums[0] = sums[1], sums[w + 1] = sums[w];
  EACH(x, w) out[x] = (sums[x] + sums[x + 1] + sums[x + 2]) * real(1.0 / 9);
}

static void halve_product(const Rows& rows, int a, int b, i64 w, real* out) {
  const real *a0 = rows[a], *b0 = rows[b], *a1 = rows[a + 3], *b1 = rows[b + 3];
  real* sums = rows[6];
  EACH(x, 2 * w) sums[x] = a0[x] * b0[x] + a1[x] * b1[x];
  EACH(x, w) out[x] = (sums[2 * x] + sums[2 * x + 1]) / 4;
}

extern "C" void split(const real* images, real* bright, real* small, i64 problems, i64 height, i64 width,
                      int threads) {
  const i64 h = ceil_div(height, 2), w = ceil_div(width, 2), area = height * width;
  PARALLEL {
    Rows rows(4, width);
    EACH_TASK {
      const i64 n = task / h, j = task % h;
      for (int half = 0; half < 2; half++) {
        const i64 at = min(2 * j + half, height - 1) * width;
        const real* r = images + 3 * n * area + at;
        real* to = bright + n * area + at;
        EACH(x, width) to[x] = (r[x] + r[area + x] + r[2 * area + x]) * ROOT_THIRD;
        to_colours(r, area, width, rows[half], rows[2 + half]);
      }
      for (int c = 0; c < 2; c++) halve(rows[2 * c], rows[2 * c + 1], width, small + ((2 * n + c) * h + j) * w);
    }
  }
}

// Between the last two passes, `out` holds the guide and the two colours' detail.
extern "C" void join(const real* images, const real* small, const real* bright, const real* coarse,
                     const real* sigmas, real* small_bright, real* moments, real* out, i64 problems,
                     i64 height, i64 width, double faint_guide, double noise, int threads) {
  const i64 h = ceil_div(height, 2), w = ceil_div(width, 2), area = height * width;
  PARALLEL {
    Rows rows(10, width);
    real *spare = rows[6], *smooth = rows[7];
    EACH_TASK {
      const real* upper = bright + task / h * area + task % h * 2 * width;
      halve(upper, upper + (task % h * 2 + 1 < height) * width, width, small_bright + task * w);
    }
    EACH_TASK {
      const i64 n = task / h, j = task % h;
      for (int half = 0; half < 2; half++) {
        const i64 y = 2 * j + half, at = min(y, height - 1) * width;
        memcpy(rows[3 * half], bright + n * area + at, width * sizeof(real));
        rows[3 * half][width] = rows[3 * half][width - 1];
        to_colours(images + 3 * n * area + at, area, width, rows[3 * half + 1], rows[3 * half + 2]);
        for (int c = 0; c < 3; c++) {
          doubled(c ? small + (2 * n + c - 1) * h * w : small_bright + n * h * w, h, w, y, spare, smooth);
          real* row = rows[3 * half + c];
          EACH(x, 2 * w) row[x] -= smooth[x];
          if (y < height) memcpy(out + (3 * n + c) * area + at, row, width * sizeof(real));
        }
      }
      constexpr int PRODUCTS[5][2] = {{0, 0}, {0, 1}, {1, 1}, {0, 2}, {2, 2}};
      for (int k = 0; k < 5; k++)
        halve_product(rows, PRODUCTS[k][0], PRODUCTS[k][1], w, moments + ((5 * n + k) * h + j) * w);
    }
    EACH_TASK {
      const i64 n = task / h, j = task % h;
      const real faint = faint_guide * sigmas[n] * sigmas[n], loud = noise * sigmas[n] * sigmas[n];
      real *of_guide = rows[4], *shared = rows[8], *of_detail = rows[9];
      around(moments + 5 * n * h * w, h, w, j, spare, of_guide);
      for (int c = 0; c < 2; c++) {
        around(moments + (5 * n + 1 + 2 * c) * h * w, h, w, j, spare, shared);
        around(moments + (5 * n + 2 + 2 * c) * h * w, h, w, j, spare, of_detail);
        real *on_guide = rows[2 * c], *on_detail = rows[2 * c + 1];
        EACH(x, w) {
          const real slope = shared[x] / (of_guide[x] + faint);
          const real left = of_detail[x] - slope * (2 * shared[x] - slope * of_guide[x]);
          const real rest = (left + real(__builtin_fabs(left))) / 2;  // max(left, 0), without a branch
          const real kept = rest / (rest + loud);
          on_guide[2 * x] = on_guide[2 * x + 1] = slope * (1 - kept);
          on_detail[2 * x] = on_detail[2 * x + 1] = kept;
        }
      }
      for (i64 y = 2 * j; y < min(2 * j + 2, height); y++) {
        real *r = out + 3 * n * area + y * width, *g = r + area, *b = g + area;
        const real *light = bright + n * area + y * width, *first = rows[8], *second = rows[9];
        for (int c = 0; c < 2; c++) {
          real *colour = rows[8 + c], *on_guide = rows[2 * c], *on_detail = rows[2 * c + 1], *detail = c ? b : g;
          doubled(coarse + (2 * n + c) * h * w, h, w, y, spare, colour);
          EACH(x, width) colour[x] += on_guide[x] * r[x] + on_detail[x] * detail[x];
        }
        EACH(x, width) {
          const real grey = light[x] * ROOT_THIRD, red = first[x] * ROOT_HALF, pink = second[x] * ROOT_SIXTH;
          r[x] = grey + pink + red, g[x] = grey - 2 * pink, b[x] = grey + pink - red;
        }
      }
    }
  }
}
