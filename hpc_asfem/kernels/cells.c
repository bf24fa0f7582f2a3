/* Adds the cell terms of g and a to the bubble method's matrices in one pass.
 *
 * The two forms share their samples of the coefficients, the streamline derivatives and the places
 * in the matrices. Compiled for given DIM, BUBBLES, NODES, DIFFUSES, BY_PARTS and POINTS.
 */
#include <stdint.h>

enum { WIDTH = BUBBLES + NODES, LANES = 2, VECTORS = (WIDTH + LANES - 1) / LANES };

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
  for (int i = 0; i < WIDTH; ++i) {
    row_t of_gram = {0};
#if DIFFUSES
    for (int q = 0; q < POINTS; ++q)
      for (int axis = 0; axis < DIM; ++axis)
        add_multiple(&of_gram, tables->gradients[q][axis].of[i], &flux[q][axis]);
#endif
    row_t of_transport = of_gram;
    add_multiple(&of_gram, mass, &tables->mass[i]);
    for (int q = 0; q < POINTS; ++q) {
      add_multiple(&of_gram, along[q].of[i], &weighted[q]);
      const double value = tables->values[q].of[i];
      const double applied = (BY_PARTS ? 0 : along[q].of[i]) + samples[q].reaction * value;
      if (BY_PARTS) add_multiple(&of_transport, -tables->weights[q] * value, &along[q]);
      add_multiple(&of_transport, tables->weights[q] * applied, &tables->values[q]);
    }
    gram[i] = of_gram;
    if (i >= BUBBLES) transport[i - BUBBLES] = of_transport;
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
