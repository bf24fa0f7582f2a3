/* Rows of a distributed matrix on their way to the ranks whose overlap they are in. */
#include <math.h>
#include <stdint.h>
#include <string.h>

/* The global columns and the values of some rows, end to end. */
void gather_rows(int64_t count, const int64_t *rows, int64_t first, const int32_t *inner_starts,
                 const int32_t *inner_columns, const double *inner_values,
                 const int32_t *outer_starts, const int64_t *outer_columns,
                 const double *outer_values, int64_t *columns, double *values) {
  for (const int64_t *row = rows; row < rows + count; ++row) {
    for (int32_t at = inner_starts[*row]; at < inner_starts[*row + 1]; ++at)
      *columns++ = first + inner_columns[at], *values++ = inner_values[at];
    for (int32_t at = outer_starts[*row]; at < outer_starts[*row + 1]; ++at)
      *columns++ = outer_columns[at], *values++ = outer_values[at];
  }
}

/* Where a hash table of 2^bits places in `others`, or -1, has this index or would have it. */
static inline int32_t *slot_of(int64_t index, const int64_t *others, int64_t bits, int32_t *table) {
  uint64_t at = index * 0x9E3779B97F4A7C15ull >> (64 - bits);
  while (table[at] >= 0 && others[table[at]] != index) at = (at + 1) & ((1ull << bits) - 1);
  return table + at;
}

static void fill(int64_t count, const int64_t *others, int64_t bits, int32_t *table) {
  memset(table, -1, sizeof *table << bits);
  for (int64_t i = 0; i < count; ++i) *slot_of(others[i], others, bits, table) = i;
}

/* Append to `others` the new columns, outside first to end, of the entries above `least`.
 * Returns how many there are then, or -1 if they would fill half of the table. */
int add_others(int64_t entries, const int64_t *columns, const double *values, const double *least,
               int64_t first, int64_t end, int64_t count, int64_t *others, int64_t bits,
               int32_t *table) {
  fill(count, others, bits, table);
  for (int64_t at = 0; at < entries; ++at) {
    if (!(fabs(values[at]) > *least) || (first <= columns[at] && columns[at] < end)) continue;
    int32_t *slot = slot_of(columns[at], others, bits, table);
    if (*slot >= 0) continue;
    if (2 * count >= 1ll << bits) return -1;
    others[*slot = count++] = columns[at];
  }
  return count;
}

/* Append rows of these lengths to a CSR matrix, with the owned columns first and then `others`.
 * Entries in further columns are left out. */
void append_rows(int64_t rows, const int32_t *lengths, const int64_t *columns, const double *values,
                 int64_t first, int64_t end, int64_t count, const int64_t *others, int64_t bits,
                 int32_t *table, int32_t *starts, int32_t *new_columns, double *new_values) {
  fill(count, others, bits, table);
  int32_t used = starts[0];
  for (int64_t row = 0; row < rows; starts[++row] = used)
    for (int32_t i = 0; i < lengths[row]; ++i, ++columns, ++values) {
      const int is_own = first <= *columns && *columns < end;
      const int32_t other = is_own ? 0 : *slot_of(*columns, others, bits, table);
      new_columns[used] = is_own ? *columns - first : end - first + other;
      new_values[used] = *values;
      used += other >= 0;
    }
}
