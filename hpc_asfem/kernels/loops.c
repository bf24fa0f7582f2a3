/* The loops over cells and facets. They know no equations: those are in the generated kernels.
 *
 * A "slot" is cell * (dim + 1) + local facet. An entity is one slot (a cell or a boundary facet)
 * or two (an interior facet).
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

/* To be compiled anew for each constant number of dimensions. */
#define UNROLLED static inline __attribute__((always_inline))

/* UFCx kernels before 0.10 lack the last argument, which C calling conventions ignore. */
typedef void (*kernel_t)(double *, const double *, const double *, const double *, const int *,
                         const uint8_t *, void *);

/* One coefficient's values. Strides count doubles; a stride of 0 repeats the values. */
typedef struct {
  const double *values;
  int64_t cell_stride, facet_stride, width;
} source_t;

static inline void copy(double *restrict to, const double *restrict from, int64_t count) {
  for (int64_t i = 0; i < count; ++i) to[i] = from[i];
}

static inline int is_same_point(const double *a, const double *b) {
  return a[0] == b[0] && a[1] == b[1] && a[2] == b[2];
}

/* Division by a constant is the faster. */
static inline int32_t cell_of(int32_t slot, int64_t corners) {
  return corners == 3 ? slot / 3 : corners == 4 ? slot / 4 : slot / 2;
}

/* UFCx's code, 2 * rotations + reflections, that puts the second cell's quadrature points on the
 * first's. `x` has the corners of both cells. DOLFINx takes longer to find it than a kernel runs. */
static inline uint8_t second_permutation(const double (*x)[3], int64_t corners, const int *facet) {
  const double *first[3], *second[3];
  for (int i = 0; i < corners - 1; ++i) {
    first[i] = x[i + (i >= facet[0])];
    second[i] = x[corners + i + (i >= facet[1])];
  }
  if (corners == 3) return !is_same_point(second[0], first[0]);
  const int rotations = is_same_point(second[0], first[1]) + 2 * is_same_point(second[0], first[2]);
  return 2 * rotations + !is_same_point(second[1], first[(rotations + 1) % 3]);
}

/* Run a kernel on each entity and store its `size` numbers. */
void tabulate(kernel_t kernel, int64_t count, int64_t sides, const int32_t *slots, int64_t corners,
              const double *vertices, int64_t source_count, const source_t *sources, int64_t size,
              double *tensors) {
  int64_t width = 1;
  for (int64_t s = 0; s < source_count; ++s) width += sides * sources[s].width;
  double packed[width], x[24];
  memset(tensors, 0, sizeof(double) * count * size);
  for (int64_t e = 0; e < count; ++e) {
    int64_t cell[2];
    int facet[2];
    uint8_t permutation[2] = {0, 0};
    for (int64_t side = 0; side < sides; ++side) {
      const int32_t slot = slots[e * sides + side];
      cell[side] = cell_of(slot, corners);
      facet[side] = slot - cell[side] * corners;
      copy(x + side * corners * 3, vertices + cell[side] * corners * 3, corners * 3);
    }
    if (sides == 2 && corners > 2) permutation[1] = second_permutation((const double(*)[3])x, corners, facet);
    double *next = packed;
    for (const source_t *s = sources; s < sources + source_count; ++s)
      for (int64_t side = 0; side < sides; ++side, next += s->width)
        copy(next, s->values + cell[side] * s->cell_stride + facet[side] * s->facet_stride,
             s->width);
    /* Only on an interval is Basix's facet i not the one opposite corner i. */
    for (int64_t side = 0; corners == 2 && side < sides; ++side) facet[side] ^= 1;
    kernel(tensors + e * size, packed, NULL, x, facet, permutation, NULL);
  }
}

/* The same for a linear form, whose vectors are added to `sums` at each cell's `width` dofs. */
void add_vectors(kernel_t kernel, int64_t count, int64_t sides, const int32_t *slots,
                 int64_t corners, const double *vertices, int64_t source_count,
                 const source_t *sources, int64_t width, const int32_t *dofs, double *magnitude,
                 double *sums) {
  enum { BATCH = 32 };
  double vectors[BATCH * sides * width], size = 0;
  for (int64_t first = 0; first < count; first += BATCH, slots += BATCH * sides) {
    const int64_t batch = count - first < BATCH ? count - first : BATCH;
    tabulate(kernel, batch, sides, slots, corners, vertices, source_count, sources, sides * width,
             vectors);
    for (int64_t e = 0; e < batch * sides; ++e) {
      const int32_t *own = dofs + cell_of(slots[e], corners) * width;
      for (int64_t i = 0; i < width; ++i) {
        sums[own[i]] += vectors[e * width + i];
        size += fabs(vectors[e * width + i]);
      }
    }
  }
  *magnitude = size;
}

/* y = A x, for a CSR matrix. */
void multiply(int64_t rows, const int32_t *starts, const int32_t *columns, const double *values,
              const double *restrict x, double *restrict y) {
  for (int64_t row = 0; row < rows; ++row) {
    double sums[2] = {0, 0};
    int32_t at = starts[row];
    for (; at + 1 < starts[row + 1]; at += 2)
      for (int i = 0; i < 2; ++i) sums[i] += values[at + i] * x[columns[at + i]];
    if (at < starts[row + 1]) sums[0] += values[at] * x[columns[at]];
    y[row] = sums[0] + sums[1];
  }
}

/* The transpose of a sparsity pattern, whose rows come out sorted. `new_starts` begins as zeros,
 * and has room for one more. */
void transpose_pattern(int64_t rows, const int64_t *starts, const int32_t *indices, int64_t columns,
                       int32_t *restrict new_starts, int32_t *restrict new_indices) {
  for (int64_t at = 0; at < starts[rows]; ++at) ++new_starts[indices[at] + 2];
  for (int64_t column = 0; column < columns; ++column)
    new_starts[column + 2] += new_starts[column + 1];
  for (int64_t row = 0; row < rows; ++row)
    for (int64_t at = starts[row]; at < starts[row + 1]; ++at)
      new_indices[new_starts[indices[at] + 1]++] = row;
}

/* The sparsity pattern that couples each cell with itself and with its `facets` `neighbours`
 * (-1: none), by columns and in no order. `first` and `cells_of` list the cells of each column.
 * `seen_in`, `cell_seen_in` and `starts` begin as zeros. */
void find_pattern(int64_t columns, const int32_t *first, const int32_t *cells_of, int64_t facets,
                  const int32_t *neighbours, int64_t row_width, const int32_t *row_dofs,
                  int32_t *restrict seen_in, int32_t *restrict cell_seen_in, int64_t *starts,
                  int32_t *restrict found) {
  for (int64_t column = 0, used = 0; column < columns; starts[++column] = used) {
    const int32_t *own = cells_of + first[column], mark = column + 1;
    const int64_t around = first[column + 1] - first[column];
    /* A column with the same cells as the last one has the same rows. */
    if (column && around == first[column] - first[column - 1] &&
        !memcmp(own, own - around, around * sizeof(int32_t))) {
      const int64_t length = used - starts[column - 1];
      memcpy(found + used, found + used - length, length * sizeof(int32_t));
      used += length;
      continue;
    }
    for (int64_t i = 0; i < around; ++i)
      for (int64_t facet = -1; facet < facets; ++facet) {
        const int64_t cell = facet < 0 ? own[i] : neighbours[own[i] * facets + facet];
        if (cell < 0 || cell_seen_in[cell] == mark) continue;
        cell_seen_in[cell] = mark;
        for (int64_t j = 0; j < row_width; ++j) {
          const int32_t row = found[used] = row_dofs[cell * row_width + j];
          used += seen_in[row] != mark;
          seen_in[row] = mark;
        }
      }
  }
}

/* Add one block of the element tensors to a CSR matrix. `tensors` points at the block's first
 * entry; each side has `tensor_rows` by `tensor_columns` entries. `position` is work space. */
void scatter(int64_t count, int64_t sides, const int32_t *slots, int64_t corners,
             const double *tensors, int64_t tensor_rows, int64_t tensor_columns, int64_t row_width,
             const int32_t *row_dofs, int64_t column_width, const int32_t *column_dofs,
             const int32_t *starts, const int32_t *columns, double *restrict values,
             int32_t *restrict position) {
  const int64_t line = sides * tensor_columns;
  for (int64_t e = 0; e < count; ++e, tensors += sides * tensor_rows * line) {
    int64_t cell[2];
    for (int64_t side = 0; side < sides; ++side) cell[side] = cell_of(*slots++, corners);
    for (int64_t row_side = 0; row_side < sides; ++row_side)
      for (int64_t i = 0; i < row_width; ++i) {
        const int32_t row = row_dofs[cell[row_side] * row_width + i];
        for (int32_t at = starts[row]; at < starts[row + 1]; ++at) position[columns[at]] = at;
        const double *entries = tensors + (row_side * tensor_rows + i) * line;
        for (int64_t side = 0; side < sides; ++side) {
          const int32_t *dofs = column_dofs + cell[side] * column_width;
          for (int64_t j = 0; j < column_width; ++j)
            values[position[dofs[j]]] += entries[side * tensor_columns + j];
        }
      }
  }
}

/* The places of the entries, in the first `rows` rows, whose columns are `width` or more, and of
 * those in the rest that are not zero. Returns their number. */
int outer_entries(int64_t rows, int64_t all_rows, int64_t width, const int32_t *starts,
                  const int32_t *columns, const double *values, int32_t *found_rows,
                  int32_t *places) {
  int count = 0;
  for (int64_t row = 0; row < all_rows; ++row)
    for (int32_t at = starts[row + 1] - 1; at >= starts[row]; --at) {
      if (row < rows && columns[at] < width) break;
      found_rows[count] = row, places[count] = at;
      count += row < rows || values[at] != 0;
    }
  return count;
}

/* Add entries to a CSR matrix, and tell those that have no place in it. */
void add_entries(int64_t count, const int32_t *rows, const int32_t *wanted, const double *extra,
                 const int32_t *starts, const int32_t *columns, double *values, uint8_t *missed) {
  for (int64_t i = 0; i < count; ++i) {
    int32_t at = starts[rows[i]], length = starts[rows[i] + 1] - at;
    for (; length > 1; length -= length / 2) at += (columns[at + length / 2] <= wanted[i]) * (length / 2);
    if (!(missed[i] = !length || columns[at] != wanted[i])) values[at] += extra[i];
  }
}

/* The first `rows` rows and `width` columns of a CSR matrix, plus `count` new entries, which have
 * ascending keys row * width + column. The values stay in their array, which has room. */
void owned_block(int64_t rows, int64_t width, const int32_t *starts, const int32_t *columns,
                 double *values, int64_t count, const int64_t *keys, const double *extra,
                 int32_t *new_starts, int32_t *new_columns) {
  int32_t used = new_starts[0] = 0;
  for (int64_t row = 0, from = 0; row < rows; ++row) {
    int32_t end = starts[row + 1];
    while (end > starts[row] && columns[end - 1] >= width) --end;
    new_starts[row + 1] = used += end - starts[row];
    if (end < starts[row + 1] || row == rows - 1) {
      memmove(values + used - (end - from), values + from, (end - from) * sizeof *values);
      memcpy(new_columns + used - (end - from), columns + from, (end - from) * sizeof *columns);
      from = starts[row + 1];
    }
  }
  for (int64_t row = rows - 1; count; --row) {
    int32_t at = new_starts[row + 1];
    new_starts[row + 1] += count;
    for (; count && keys[count - 1] >= row * width; used = at) {
      const int32_t column = keys[--count] - row * width;
      while (at > new_starts[row] && new_columns[at - 1] > column) --at;
      memmove(values + at + count + 1, values + at, (used - at) * sizeof *values);
      memmove(new_columns + at + count + 1, new_columns + at, (used - at) * sizeof *columns);
      values[at + count] = extra[count], new_columns[at + count] = column;
    }
  }
}

static inline double dot(const double *a, const double *b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static inline double larger(double a, double b) { return a > b ? a : b; }

/* Sizes of each cell (diameter, largest speed, measure, one over the time that the flow takes to
 * cross it, least height, least speed) and of its facets (diameter, largest normal speed, the cell's
 * height above it), and the flow's mean direction. `velocity` is sampled at the vertices, then
 * mid-facet. The least speed is NaN if one is not finite. */
UNROLLED void measure(int64_t cells, int64_t dim, const double *vertices, const double *velocity,
                      double *of_cell, double *of_facet, float *directions) {
  const int64_t corners = dim + 1;
  for (int64_t cell = 0; cell < cells; ++cell, of_cell += 6) {
    const double(*x)[3] = (const double(*)[3])(vertices + cell * corners * 3);
    double slowest = INFINITY, all_speeds = 0;
    double b[8][3] = {{0}}, diameter = 0, speed = 0, rate = 0, thickness = INFINITY;
    for (int64_t point = 0; point < 2 * corners; ++point) {
      copy(b[point], velocity + (cell * 2 * corners + point) * dim, dim);
      const double square = dot(b[point], b[point]);
      speed = larger(speed, square), slowest = square < slowest ? square : slowest;
      all_speeds += square;
    }
#pragma GCC unroll 4
    for (int64_t facet = 0; facet < corners; ++facet) {
      const int64_t base = (facet + 1) % corners, second = (facet + 2) % corners;
      double s[3], t[3] = {0, 0, 1}, apex[3], third[3];
      for (int i = 0; i < 3; ++i) {
        s[i] = dim == 1 ? i == 1 : x[second][i] - x[base][i];
        if (dim == 3) t[i] = x[(facet + 3) % 4][i] - x[base][i];
        third[i] = t[i] - s[i];
        apex[i] = x[facet][i] - x[base][i];
      }
      const double n[3] = {s[1] * t[2] - s[2] * t[1], s[2] * t[0] - s[0] * t[2],
                           s[0] * t[1] - s[1] * t[0]};
      const double per_length = 1 / sqrt(dot(n, n));
      double across = fabs(dot(b[corners + facet], n));
      for (int64_t vertex = 0; vertex < corners; ++vertex)
        if (vertex != facet) across = larger(across, fabs(dot(b[vertex], n)));
      double *sizes = of_facet + (cell * corners + facet) * 3;
      const double edge = dim == 1 ? dot(apex, apex) : dot(s, s); /* A point takes its cell's. */
      sizes[0] = sqrt(dim < 3 ? edge : larger(edge, larger(dot(t, t), dot(third, third))));
      sizes[1] = across * per_length;
      sizes[2] = fabs(dot(apex, n)) * per_length;
      diameter = larger(diameter, sizes[0]);
      rate += sizes[1] / sizes[2] / 2;
      thickness = sizes[2] < thickness ? sizes[2] : thickness;
      of_cell[2] = fabs(dot(apex, n)) / (dim < 3 ? dim : 6);
    }
    of_cell[0] = diameter;
    of_cell[1] = speed = sqrt(speed);
    of_cell[3] = rate;
    of_cell[4] = thickness;
    of_cell[5] = isfinite(all_speeds) ? sqrt(slowest) : NAN;
    for (int i = 0; i < 3; ++i) {
      double sum = 0;
      for (int64_t facet = 0; facet < corners; ++facet) sum += b[corners + facet][i];
      directions[3 * cell + i] = speed > 0 ? sum / (corners * speed) : 0;
    }
  }
}

void measure_cells(int64_t cells, int64_t dim, const double *vertices, const double *velocity,
                   double *of_cell, double *of_facet, float *directions) {
  if (dim == 1) measure(cells, 1, vertices, velocity, of_cell, of_facet, directions);
  if (dim == 2) measure(cells, 2, vertices, velocity, of_cell, of_facet, directions);
  if (dim == 3) measure(cells, 3, vertices, velocity, of_cell, of_facet, directions);
}

/* A facet that waits for its other cell, in a list at its lowest node. */
typedef struct {
  int64_t nodes;
  int32_t slot, next;
} waiting_t;

/* For each slot the one across its facet, or itself. `lists` starts as zeros, with one for each node.
 * `room` has a place for each slot and one more, of which few are touched, as they are used again. */
void pair_facets(int64_t cells, int64_t corners, const int32_t *nodes, int32_t *lists,
                 waiting_t *room, int32_t *across) {
  int32_t used = 0, spare = 0;
  for (int32_t cell = 0, slot = 0; cell < cells; ++cell, nodes += corners)
    for (int64_t facet = 0; facet < corners; ++facet, ++slot) {
      const int64_t a = nodes[facet == 0], b = corners > 2 ? nodes[1 + (facet <= 1)] : a;
      const int64_t c = corners > 3 ? nodes[2 + (facet <= 2)] : a < b ? a : b;
      const int64_t least = a < b ? a : b, most = a < b ? b : a;
      const int64_t low = c < least ? c : least, high = c > most ? c : most;
      const int64_t others = high << 32 | (a + b + c - low - high);
      int32_t *link = lists + low, found;
      while ((found = *link) && room[found].nodes != others) link = &room[found].next;
      if (found) {
        across[slot] = room[found].slot, across[room[found].slot] = slot;
        *link = room[found].next, room[found].next = spare, spare = found;
      } else {
        if ((found = spare)) spare = room[found].next;
        else found = ++used;
        room[found] = (waiting_t){others, across[slot] = slot, lists[low]};
        lists[low] = found;
      }
    }
}

/* The velocity at each corner, from what leaves by each facet for each unit of weight. It is Raviart
 * and Thomas's: each facet's flow goes straight out from the opposite corner. */
void velocities_of_outflows(int64_t cells, int64_t dim, const int32_t *nodes, const double (*x)[3],
                            const double *outflows, double *velocities) {
  for (int64_t cell = 0; cell < cells; ++cell, nodes += dim + 1, outflows += dim + 1) {
    double e[4][3] = {{0}, {0}, {0}, {0, 0, 1}}, net = outflows[0], moment[3] = {0};
    for (int64_t i = 1; i <= dim; net += outflows[i++])
      for (int k = 0; k < 3; ++k) moment[k] += outflows[i] * (e[i][k] = x[nodes[i]][k] - x[nodes[0]][k]);
    double size = 0;
    for (int k = 0; k < 3; ++k)
      size += e[3][k] * (e[1][(k + 1) % 3] * e[2][(k + 2) % 3] - e[1][(k + 2) % 3] * e[2][(k + 1) % 3]);
    const double factor = (dim - 1) / fabs(size);
    for (int64_t i = 0; i <= dim; ++i)
      for (int64_t k = 0; k < dim; ++k) *velocities++ = factor * (net * e[i][k] - moment[k]);
  }
}

/* The places of at most `most` records, each of which is `lengths` at its place long. */
int follow_records(int64_t size, const int64_t *lengths, int64_t most, int64_t *starts) {
  int count = 0;
  for (int64_t at = 0; at < size && count < most && lengths[at] > 0; at += lengths[at])
    starts[count++] = at;
  return count;
}

/* Give all items that `pairs` connect the lowest of their numbers. `labels` starts as 0, 1, 2... */
void label_components(int64_t count, const int64_t (*pairs)[2], int64_t size, int64_t *labels) {
  for (int64_t i = 0; i < count; ++i) {
    int64_t a = pairs[i][0], b = pairs[i][1];
    while (labels[a] != a) labels[a] = labels[labels[a]], a = labels[a];
    while (labels[b] != b) labels[b] = labels[labels[b]], b = labels[b];
    labels[a > b ? a : b] = a > b ? b : a;
  }
  for (int64_t i = 0; i < size; ++i) labels[i] = labels[labels[i]];
}

/* Adds to each node the sum of `values` over the nodes of each of its cells. */
void sum_around(int64_t cells, int64_t width, const int32_t *nodes, const double *values,
                double *sums) {
  for (int64_t cell = 0; cell < cells; ++cell, nodes += width) {
    double sum = 0;
    for (int64_t i = 0; i < width; ++i) sum += values[nodes[i]];
    for (int64_t i = 0; i < width; ++i) sums[nodes[i]] += sum;
  }
}
