// The matrices of Winograd's F(ROWS, SIZE), by Toom and Cook's construction. Include tile.h first.
// responses = TO.responses' ((TO.taps taps) * (TO.pixels pixels)), with * taken point by point.

// The polynomials are evaluated at +-NODES, then 0, then infinity.
constexpr int PAIRS = SIZE <= 7 ? 3 : 4, POINTS = 2 * PAIRS + 2, ROWS = POINTS - HALO;
constexpr int ORIGIN = POINTS - 2, INFINITE = POINTS - 1;
constexpr double NODES[] = {1, 2, 0.5, 1.5};

constexpr double point(int k) { return k == ORIGIN ? 0 : NODES[k / 2] * (k % 2 ? -1 : 1); }
constexpr double power(double x, int n) { return n ? x * power(x, n - 1) : 1; }

struct Transforms {
  double pixels[POINTS][POINTS] = {}, taps[POINTS][SIZE] = {}, flat[POINTS] = {};
  real responses[PAIRS][ROWS] = {};

  constexpr Transforms() {
    for (int k = 0; k < POINTS; k++) {
      double* lagrange = pixels[k];  // the product of x - point(other)
      double value = lagrange[0] = 1;
      for (int other = 0; other < INFINITE; other++) {
        if (other == k) continue;
        for (int r = POINTS - 1; r >= 0; r--) lagrange[r] = (r ? lagrange[r - 1] : 0) - point(other) * lagrange[r];
        if (k != INFINITE) value *= point(k) - point(other);
      }
      for (int r = 0; r < POINTS; r++) flat[k] += lagrange[r];
      for (int r = 0; r < SIZE; r++) taps[k][r] = k == INFINITE ? r == HALO : power(point(k), r) / value;
    }
    for (int pair = 0; pair < PAIRS; pair++)
      for (int r = 0; r < ROWS; r++) responses[pair][r] = power(NODES[pair], r);
  }
};
constexpr Transforms TO;
