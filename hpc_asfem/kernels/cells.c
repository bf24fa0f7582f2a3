/* Adds the cell terms of g and a to the bubble method's matrices in one pass.
 *
 * The two forms share their samples of the coefficients, the streamline derivatives and the places
 * in the matrices. Compiled for given DIM, BUBBLES, NODES, DIFFUSES, BY_PARTS, POINTS and LANES.
 */
#include <stdint.h>

enum { WIDTH = BUBBLES + NODES, VECTORS = (WIDTH + LANES - 1) / LANES };

enum { PANEL = 4 }; /* Vectors of a row whose sums stay in registers together. */

/* The data at one point, in reference coordinates and times the cell's measure. */
typedef struct {
  double flow[DIM], reaction;
  double streamline; /* The weight of the product of two derivatives along `flow`. */
  double mass;       /* Its mean over the points is taken. */
#if DIFFUSES
  double diffusion[DIM][DIM];
#endif
} sample_t;

/* A number for each basis function. Left to itself, the compiler vectorises the wrong loop. */
typedef double vector_t __attribute__((vector_size(LANES * sizeof(double)), aligned(8)));
typedef union {
  vector_t vectors[VECTORS];
  double of[VECTORS * LANES];
} row_t;

typedef struct {
  double weights[POINTS];
  row_t values[POINTS], gradients[POINTS][DIM], mass[WIDTH];
} tables_t;

typedef struct {
  const int32_t *starts, *columns;
  double *gram, *transport;
} matrix_t;

static inline void add_multiple(row_t *restrict to, double factor, const row_t *restrict from) {
  for (int j = 0; j < VECTORS; ++j) to->vectors[j] += factor * from->vectors[j];
}

static inline void add_part(vector_t *restrict to, double factor, const vector_t *from, int width) {
  for (int j = 0; j < width; ++j) to[j] += factor * from[j];
}

/* Entry j of gram[i] is g(i, j); entry j of transport[i] is a(node i, j). */
static inline void integrate(const sample_t *samples, const tables_t *restrict tables,
                             row_t *restrict gram, row_t *restrict transport) {
  row_t along[POINTS], weighted[POINTS];
  double mass = 0;
  for (int q = 0; q < POINTS; ++q) {
    mass += samples[q].mass / POINTS;
    row_t sum = {0}, scaled = {0};
    for (int axis = 0; axis < DIM; ++axis)
      add_multiple(&sum, samples[q].flow[axis], &tables->gradients[q][axis]);
    add_multiple(&scaled, tables->weights[q] * samples[q].streamline, &sum);
    along[q] = sum, weighted[q] = scaled;
  }
#if DIFFUSES
  row_t flux[POINTS][DIM] = {0};
  for (int q = 0; q < POINTS; ++q)
    for (int axis = 0; axis < DIM; ++axis)
      for (int other = 0; other < DIM; ++other)
        add_multiple(&flux[q][axis], tables->weights[q] * samples[q].diffusion[axis][other],
                     &tables->gradients[q][other]);
#endif
  _Pragma("GCC unroll 16") for (int first = 0; first < VECTORS; first += PANEL)
    for (int i = 0; i < WIDTH; ++i) {
      const int width = VECTORS - first < PANEL ? VECTORS - first : PANEL;
      vector_t shared[PANEL] = {0}, own[PANEL] = {0}, applied[PANEL] = {0};
      for (int q = 0; q < POINTS; ++q) {
#if DIFFUSES
        for (int axis = 0; axis < DIM; ++axis)
          add_part(shared, tables->gradients[q][axis].of[i], flux[q][axis].vectors + first, width);
#endif
        const double value = tables->weights[q] * tables->values[q].of[i];
        const double slope = BY_PARTS ? 0 : tables->weights[q] * along[q].of[i];
        add_part(own, along[q].of[i], weighted[q].vectors + first, width);
        if (BY_PARTS) add_part(applied, -value, along[q].vectors + first, width);
        add_part(applied, slope + samples[q].reaction * value, tables->values[q].vectors + first,
                 width);
      }
      for (int j = 0; j < width; ++j) {
        gram[i].vectors[first + j] = shared[j] + own[j] + mass * tables->mass[i].vectors[first + j];
        if (i >= BUBBLES) transport[i - BUBBLES].vectors[first + j] = shared[j] + applied[j];
      }
    }
}

/* The `count` cells from `first` on. `matrices` are the blocks bubbles by bubbles, bubbles by nodes
 * and nodes by nodes. Only cells that are `whole` add to a. Each cell's upper triangle of g is kept
 * in `cell_grams`. */
void add_cells(int64_t first, int64_t count, const sample_t (*samples)[POINTS],
               const tables_t *tables, const int32_t (*nodes)[NODES], const uint8_t *whole,
               const matrix_t matrices[3], int32_t *restrict position, double *restrict cell_grams) {
  cell_grams += first * (WIDTH * (WIDTH + 1) / 2);
  for (int64_t cell = first; cell < first + count; ++cell) {
    row_t gram[WIDTH], transport[NODES];
    integrate(*samples++, tables, gram, transport);
    for (int i = 0; i < WIDTH; ++i) {
      for (int j = i; j < WIDTH; ++j) *cell_grams++ = gram[i].of[j];
      const int32_t row = i < BUBBLES ? cell * BUBBLES + i : nodes[cell][i - BUBBLES];
      if (i < BUBBLES) {
        int32_t at = matrices->starts[row];
        while (matrices->columns[at] != cell * BUBBLES) at += BUBBLES;
        for (int j = 0; j < BUBBLES; ++j) matrices->gram[at + j] += gram[i].of[j];
      }
      const matrix_t *matrix = matrices + (i < BUBBLES ? 1 : 2);
      for (int32_t at = matrix->starts[row], end = matrix->starts[row + 1]; at < end; ++at)
        position[matrix->columns[at]] = at;
      for (int j = 0; j < NODES; ++j) {
        const int32_t at = position[nodes[cell][j]];
        matrix->gram[at] += gram[i].of[BUBBLES + j];
        if (whole[cell]) matrix->transport[at] += transport[j].of[i];
      }
    }
  }
}

/* The cell terms of g(v, v), from the matrices that `add_cells` kept. */
void cell_squares(int64_t count, const double *cell_grams, const double (*v)[WIDTH],
                  double *squares) {
  for (int64_t cell = 0; cell < count; ++cell) {
    double sum = 0;
    for (int i = 0; i < WIDTH; ++i) {
      double row = *cell_grams++ / 2 * v[cell][i];
      for (int j = i + 1; j < WIDTH; ++j) row += *cell_grams++ * v[cell][j];
      sum += row * v[cell][i];
    }
    squares[cell] = 2 * sum;
  }
}
