/* A cell's matrix as a product of small matrices, in vector instructions. See products.py.
 *
 * It follows `sample`, which evaluates the coefficients, and these definitions:
 *   ROWS, COLUMNS, SAMPLES       the sizes of the matrix and of what `sample` gives
 *   fixed_samples, fixed_tables  FIXED terms that are constant on the cell, integrated ahead
 *   tests, trials                rows of derivatives of the basis functions at one point
 *   starts, terms                for each of the TESTS rows, its pairs of a sample and a trial row
 * Rows are padded with zeros to a multiple of LANES.
 */
enum { LANES = 4, HEIGHT = 4, PANEL = 3, VECTORS = (COLUMNS + LANES - 1) / LANES };
typedef double vector_t __attribute__((vector_size(LANES * sizeof(double)), aligned(8)));

/* Some columns of the matrix. HEIGHT by PANEL sums stay in registers. */
static inline __attribute__((always_inline)) void add_panel(const double *samples, int first,
                                                            int width, vector_t (*sums)[VECTORS]) {
  vector_t weighted[TESTS + 1][PANEL];
  for (int k = 0; k < TESTS; ++k) {
    vector_t row[PANEL] = {0};
    for (int t = starts[k]; t < starts[k + 1]; ++t)
      for (int j = 0; j < width; ++j)
        row[j] += samples[terms[t][0]] * ((const vector_t *)trials[terms[t][1]])[first + j];
    for (int j = 0; j < width; ++j) weighted[k][j] = row[j];
  }
  for (int top = 0; top < ROWS; top += HEIGHT) {
    vector_t block[HEIGHT][PANEL] = {0};
    for (int k = 0; k < TESTS; ++k)
      _Pragma("GCC unroll 4") for (int i = 0; i < HEIGHT; ++i)
        _Pragma("GCC unroll 4") for (int j = 0; j < width; ++j)
          block[i][j] += tests[k][top + i] * weighted[k][j];
    for (int i = 0; i < HEIGHT; ++i)
      for (int j = 0; j < width; ++j) sums[top + i][first + j] = block[i][j];
  }
}

static void products(double *restrict matrix, const double *data, const double *constants,
                     const double *corners, const int *facet, const uint8_t *permutation,
                     void *unused) {
  double samples[SAMPLES] = {0};
  sample(samples, data, constants, corners, facet, permutation, unused);
  for (int t = 0; t < FIXED; ++t) {
    const double factor = samples[fixed_samples[t]];
    for (int at = 0; at < ROWS * COLUMNS; ++at) matrix[at] += factor * fixed_tables[t][at];
  }
  if (!TESTS) return;
  vector_t sums[ROWS + HEIGHT][VECTORS];
  for (int first = 0; first + PANEL <= VECTORS; first += PANEL) add_panel(samples, first, PANEL, sums);
  if (VECTORS % PANEL) add_panel(samples, VECTORS - VECTORS % PANEL, VECTORS % PANEL, sums);
  for (int i = 0; i < ROWS; ++i)
    for (int j = 0; j < COLUMNS; ++j) matrix[i * COLUMNS + j] += ((const double *)sums[i])[j];
}
