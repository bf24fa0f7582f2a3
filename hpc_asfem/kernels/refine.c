/* Longest-edge refinement of simplices, after Plaza and Carey.
 *
 * A cell is bisected along its marked edges, the longest first. All cells agree on which edge is the
 * longer, so the mesh conforms whatever is marked; `close_marks` only keeps the angles sound.
 */
#include <stdint.h>
#include <string.h>

enum { MOST_EDGES = 6, MOST_CHILDREN = 8 };

/* In the order of Basix. */
static const uint8_t ends_of[3][MOST_EDGES][2] = {
    {{0, 1}}, {{1, 2}, {0, 2}, {0, 1}}, {{2, 3}, {1, 3}, {1, 2}, {0, 3}, {0, 2}, {0, 1}}};

/* Edges are measured under this slight shear, where no two directions tie. */
static const double shear[3][3] = {{1, 0, 0},
                                   {0.7548777e-6, 1 + 0.5698403e-6, 0},
                                   {0.3247180e-6, 0.2207441e-6, 1 + 1.3802776e-6}};

static inline double squared_length(const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < 3; ++i) {
    double side = 0;
    for (int j = 0; j < 3; ++j) side += (a[j] - b[j]) * shear[j][i];
    sum += side * side;
  }
  return sum;
}

static inline int is_before(const double a[4], const double b[4]) {
  int i = 0;
  while (i < 3 && a[i] == b[i]) ++i;
  return a[i] > b[i];
}

/* Each cell's edges, the longest first. Their midpoints settle any tie that is left. */
void order_edges(int64_t cells, int64_t dim, const double (*x)[3], uint8_t *order) {
  const int count = dim * (dim + 1) / 2;
  for (int64_t cell = 0; cell < cells; ++cell, x += dim + 1, order += count) {
    double keys[MOST_EDGES][4];
    for (int edge = 0; edge < count; ++edge) {
      const double *a = x[ends_of[dim - 1][edge][0]], *b = x[ends_of[dim - 1][edge][1]];
      keys[edge][0] = squared_length(a, b);
      for (int i = 0; i < 3; ++i) keys[edge][i + 1] = a[i] + b[i];
      int place = edge;
      for (; place && is_before(keys[edge], keys[order[place - 1]]); --place)
        order[place] = order[place - 1];
      order[place] = edge;
    }
  }
}

/* Marks the longest edge of each triangle that has a marked one. Returns how many it added. */
int close_marks(int64_t cells, int64_t dim, const int32_t *cell_edges, const uint8_t *cell_order,
                uint8_t *marked) {
  static const int triangles[3][4] = {{0}, {07}, {007, 031, 052, 064}}; /* Their edges, as bits. */
  const int count = dim * (dim + 1) / 2;
  int added = 0, before = -1;
  for (int backwards = 0; added > before; backwards ^= 1) {
    before = added;
    for (int64_t step = 0; step < cells; ++step) {
      const int64_t cell = backwards ? cells - 1 - step : step;
      const int32_t *edges = cell_edges + cell * count;
      int bits = 0;
      for (int edge = 0; edge < count; ++edge) bits |= marked[edges[edge]] << edge;
      for (const int *triangle = triangles[dim - 1]; triangle < triangles[dim - 1] + 4; ++triangle) {
        if (!(bits & *triangle)) continue;
        const uint8_t *longest = cell_order + cell * count;
        while (!(*triangle >> *longest & 1)) ++longest;
        added += !marked[edges[*longest]];
        marked[edges[*longest]] = 1;
      }
    }
  }
  return added;
}

/* Bisection would spoil a triangle that is nearly equilateral. Four like it replace it instead. */
static const uint8_t quarters[4][4] = {{0, 1, 2}, {6, 2, 1}, {1, 5, 6}, {2, 6, 10}};

static inline int is_round(const double (*x)[3], const int32_t *nodes, const uint8_t *order) {
  const uint8_t *longest = ends_of[1][order[0]], *shortest = ends_of[1][order[2]];
  return 2 * squared_length(x[nodes[shortest[0]]], x[nodes[shortest[1]]]) >=
         squared_length(x[nodes[longest[0]]], x[nodes[longest[1]]]);
}

/* The children of the cells, and the coordinates of the `midpoints`, which are -1 on whole edges.
 * A child's corner is halfway between its parent's corners a and b, with `places` = 4 a + b. */
int split_cells(int64_t cells, int64_t dim, const int32_t *nodes, const int32_t *edges,
                const uint8_t *order, const int32_t *midpoints, double (*x)[3], int32_t *parents,
                int32_t *children, uint8_t *places) {
  const int corners = dim + 1, count = dim * (dim + 1) / 2;
  int used = 0;
  for (int64_t cell = 0; cell < cells; ++cell, nodes += corners, edges += count, order += count) {
    uint8_t own[MOST_CHILDREN][4] = {{0, 5, 10, 15}};
    int32_t point_at[16], made = 1;
    for (int corner = 0; corner < corners; ++corner) point_at[5 * corner] = nodes[corner];
    for (int turn = 0; turn < count; ++turn) {
      const int32_t middle = midpoints[edges[order[turn]]];
      if (middle < 0) continue;
      const int a = ends_of[dim - 1][order[turn]][0], b = ends_of[dim - 1][order[turn]][1];
      for (int i = 0; i < 3; ++i) x[middle][i] = (x[nodes[a]][i] + x[nodes[b]][i]) / 2;
      point_at[4 * a + b] = middle;
      for (int child = made - 1; child >= 0; --child)
        if (own[child][a] == 5 * a && own[child][b] == 5 * b) {
          memmove(own[child + 1], own[child], (made++ - child) * sizeof *own);
          own[child][b] = own[child + 1][a] = 4 * a + b;
        }
    }
    if (dim == 2 && made == 4 && is_round(x, nodes, order)) memcpy(own, quarters, sizeof quarters);
    for (int child = 0; child < made; ++child) {
      parents[used++] = cell;
      for (int corner = 0; corner < corners; ++corner)
        *children++ = point_at[*places++ = own[child][corner]];
    }
  }
  return used;
}
