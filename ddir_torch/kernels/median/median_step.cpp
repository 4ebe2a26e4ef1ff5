// A whole step with a separable blur and the 3 x 3 median. See step.py.
// Where the problems share out evenly, each stays with one thread, and so in one cache.
#include "correlation.cpp"
#include "median.cpp"

constexpr i64 PIECE = 8192;

// As elementwise/cpu.py writes it: each input with its stride, the numbers, the outputs, the sizes.
using In = const real*;
using Update = void(In, i64, In, i64, In, i64, In, i64, In, i64, In, i64, double, double, double, double,
                    double, real*, real*, real*, bool*, i64, i64, int);

// The outputs hold the gradient and the removed noise until their own values replace them.
extern "C" void step(const real* images, const real* residuals, const real* misfits, const real* data,
                     const real* down, i64 downs, const real* across, i64 acrosses, real* new_images,
                     real* new_residuals, real* new_misfits, real* mus, real* lams, i64 problems,
                     i64 channels, i64 height, i64 width, i64 tall, i64 wide, i64 mode, Update* update, double h,
                     double gamma0, double gamma1, double nu0, double nu1, int all_threads) {
  const i64 size = channels * height * width, pieces = ceil_div(size, PIECE);
  const bool is_even = problems % all_threads == 0 || problems > 8 * all_threads;
  const int outer = is_even ? all_threads : 1, threads = all_threads / outer;
  _Pragma("omp parallel for schedule(dynamic) num_threads(outer) if (outer > 1)")
  for (i64 n = 0; n < problems; n++) {
    const real* u = images + n * size;
    real *noise = new_images + n * size, *g = new_residuals + n * size, g_squared, noise_squared;
    auto blur = [&](const real* in, const real* minus, real* squares) {
      separable(in, down + n * channels % downs * tall, min(downs, channels),
                across + n * channels % acrosses * wide, min(acrosses, channels), minus, g, squares, 1,
                channels, height, width, height, width, tall, wide, tall / 2, wide / 2, mode, threads);
    };
    blur(residuals + n * size, nullptr, nullptr);
    Scratch partial(pieces);
    PARALLEL SHARED_LOOP for (i64 piece = 0; piece < pieces; piece++)
      partial[piece] = sum_piece(piece * PIECE, min(piece * PIECE + PIECE, size), [=](i64 i, i64 count) {
        const Vec value = load_some(g + i, count);
        return value * value;
      });
    add_up(partial, &g_squared, 1, pieces);
    median3(u, noise, &noise_squared, 1, channels, height, width, threads);
    bool unused;
    update(u, 0, g, 0, noise, 0, misfits + n, 0, &g_squared, 0, &noise_squared, 0, h, gamma0, gamma1, nu0,
           nu1, noise, mus + n, lams + n, &unused, 1, size, threads);
    blur(noise, data + n * size, new_misfits + n);
  }
}
