/* Adds the jump term j to the three blocks of the Gram matrix, or without bubbles to the one.
 *
 * On a facet j is D D^T, where D holds the weighted jump of each basis function at each quadrature
 * point. Forming D first, with the unknowns that the two cells share merged, takes a tenth of the
 * work of the generated kernel. Compiled for given DIM, BUBBLES, NODES and an even POINTS.
 */
#include <stdint.h>

enum { CORNERS = DIM + 1, WIDTH = BUBBLES + NODES, PAIRS = POINTS / 2 };

typedef struct {
  const int32_t *starts, *columns;
  double *values;
} matrix_t;

typedef double pair_t __attribute__((vector_size(2 * sizeof(double)), aligned(8)));
typedef pair_t jump_t[PAIRS];

static inline void add_products(const matrix_t *matrix, int rows, const int32_t *row_dofs,
                                const jump_t *row_jumps, int columns, const int32_t *column_dofs,
                                const jump_t *column_jumps, int32_t *restrict position) {
  for (int i = 0; i < rows; ++i) {
    const int32_t end = matrix->starts[row_dofs[i] + 1];
    for (int32_t at = matrix->starts[row_dofs[i]]; at < end; ++at) position[matrix->columns[at]] = at;
    for (int j = 0; j < columns; ++j) {
      pair_t sum = {0};
      for (int q = 0; q < PAIRS; ++q) sum += row_jumps[i][q] * column_jumps[j][q];
      matrix->values[position[column_dofs[j]]] += sum[0] + sum[1];
    }
  }
}

/* `directions` has, for each facet and side, the weighted direction in reference coordinates.
 * `gradients` is indexed by the facet's corners, read as digits, then by axis and function. */
void add_jumps(int64_t count, const int32_t *slots, const double (*directions)[2][DIM],
               const int32_t (*vertices)[CORNERS], const int32_t (*nodes)[NODES],
               const jump_t (*gradients)[DIM][WIDTH], const matrix_t *matrices,
               int32_t *position) {
  for (int64_t e = 0; e < count; ++e) {
    const int32_t cell[2] = {slots[2 * e] / CORNERS, slots[2 * e + 1] / CORNERS};
    int table[2] = {0, 0};
    for (int corner = 0; corner < CORNERS; ++corner) {
      if (corner == slots[2 * e] % CORNERS) continue;
      int across = 0;
      for (int other = 1; other < CORNERS; ++other)
        across += other * (vertices[cell[1]][other] == vertices[cell[0]][corner]);
      table[0] = table[0] * CORNERS + corner;
      table[1] = table[1] * CORNERS + across;
    }

    jump_t of_bubbles[2 * BUBBLES + 1] = {0}, of_nodes[2 * NODES] = {0};
    int32_t bubble_dofs[2 * BUBBLES + 1], node_dofs[2 * NODES];
    int distinct = 0;
    for (int side = 0; side < 2; ++side)
      for (int i = 0; i < WIDTH; ++i) {
        pair_t *jump;
        if (i < BUBBLES) {
          bubble_dofs[side * BUBBLES + i] = cell[side] * BUBBLES + i;
          jump = of_bubbles[side * BUBBLES + i];
        } else {
          const int32_t dof = nodes[cell[side]][i - BUBBLES];
          int place = distinct;
          for (int j = 0; side && j < NODES; ++j) place = node_dofs[j] == dof ? j : place;
          distinct += place == distinct;
          node_dofs[place] = dof;
          jump = of_nodes[place];
        }
        for (int axis = 0; axis < DIM; ++axis)
          for (int q = 0; q < PAIRS; ++q)
            jump[q] += directions[e][side][axis] * gradients[table[side]][axis][i][q];
      }
    if (BUBBLES) {
      add_products(matrices, 2 * BUBBLES, bubble_dofs, of_bubbles, 2 * BUBBLES, bubble_dofs,
                   of_bubbles, position);
      add_products(matrices + 1, 2 * BUBBLES, bubble_dofs, of_bubbles, distinct, node_dofs,
                   of_nodes, position);
    }
    add_products(matrices + (BUBBLES ? 2 : 0), distinct, node_dofs, of_nodes, distinct, node_dofs,
                 of_nodes, position);
  }
}
