/* A threshold incomplete LU in dense 4 x 4 blocks, (D + L)(I + U), for the groups of downwind.c.
 *
 * The factors only precondition, so single precision is enough. A block is then one cache line, and
 * each of its columns one vector register.
 */
#include <math.h>
#include <stdint.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

enum { GROUP = 4, NOBODY = -1 };

typedef float column_t __attribute__((vector_size(GROUP * sizeof(float))));

typedef struct {
  column_t column[GROUP];
} block_t;

typedef struct {
  int64_t *starts;
  int32_t *columns;
  block_t *blocks;
} triangle_t;

typedef struct {
  const int32_t *starts, *columns;
  const double *values;
} csr_t;

static inline column_t times(const block_t *a, const column_t *x) {
  return (a->column[0] * (*x)[0] + a->column[1] * (*x)[1]) +
         (a->column[2] * (*x)[2] + a->column[3] * (*x)[3]);
}

/* Two columns at a time, which fills the registers of AVX. */
static inline void subtract_product(block_t *restrict from, const block_t *a, const block_t *b) {
#ifdef __AVX2__
  __m256 *result = (__m256 *)from;
  for (int half = 0; half < 2; ++half) {
    const __m256 x = _mm256_loadu_ps((const float *)b + 8 * half);
#define TERM(k) _mm256_broadcast_ps((const __m128 *)a + k) * _mm256_permute_ps(x, 0x55 * k)
    result[half] -= (TERM(0) + TERM(1)) + (TERM(2) + TERM(3));
  }
#else
  for (int c = 0; c < GROUP; ++c) from->column[c] -= times(a, b->column + c);
#endif
}

static inline column_t pair_sums(column_t a, column_t b) {
  return (column_t){a[0], a[2], b[0], b[2]} + (column_t){a[1], a[3], b[1], b[3]};
}

static inline column_t transpose_times(const block_t *a, column_t x) {
  return pair_sums(pair_sums(a->column[0] * x, a->column[1] * x),
                   pair_sums(a->column[2] * x, a->column[3] * x));
}

static inline float squared_norm(const block_t *a) {
  column_t sums = {0};
  for (int j = 0; j < GROUP; ++j) sums += a->column[j] * a->column[j];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Gauss-Jordan elimination on the columns. A pivot below `small` is replaced by it. */
static inline block_t inverse(block_t a, float small) {
  block_t result = {{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};
  for (int i = 0; i < GROUP; ++i) {
    int best = i;
    for (int j = i + 1; j < GROUP; ++j)
      best = fabsf(a.column[j][i]) > fabsf(a.column[best][i]) ? j : best;
    const float factor = 1 / (fabsf(a.column[best][i]) > small ? a.column[best][i] : small);
    const column_t pivot = factor * a.column[best], partner = factor * result.column[best];
    a.column[best] = a.column[i], result.column[best] = result.column[i];
    for (int j = 0; j < GROUP; ++j) {
      const float entry = a.column[j][i];
      a.column[j] -= entry * pivot, result.column[j] -= entry * partner;
    }
    a.column[i] = pivot, result.column[i] = partner;
  }
  return result;
}

/* Factorise the sum of `parts`, in which unknown j has moved to `place[j]`; `members` is the inverse.
 * A block is dropped if its norm is below its group's `drop` times the largest entry of its rows.
 * L and U each have room for `capacity` blocks; returns 0 if they need more. `row` and the bits of
 * `present` have a place for each group. They begin as zeros, and end so if the factors fit. */
int factorise_incomplete(int64_t size, int64_t part_count, const csr_t *parts,
                         const int32_t (*members)[GROUP],
                         const uint32_t *place, const double *drop, int64_t capacity,
                         const triangle_t triangles[2], block_t *inverse_pivots,
                         block_t *restrict row, uint64_t *restrict present) {
  const triangle_t lower = triangles[0], upper = triangles[1];
  int64_t lower_count = 0, upper_count = 0;
  lower.starts[0] = upper.starts[0] = 0;
  for (int64_t i = 0; i < size; ++i) {
    int64_t first = i, last = i;
    float largest = 1e-15f;
    present[i / 64] |= 1ull << i % 64;
    for (int64_t part = 0; part < part_count; ++part) {
      const csr_t a = parts[part];
      for (int m = 0; m < GROUP && members[i][m] != NOBODY; ++m)
        for (int32_t at = a.starts[members[i][m]]; at < a.starts[members[i][m] + 1]; ++at) {
          const uint32_t j = place[a.columns[at]] / GROUP;
          const float value = a.values[at];
          ((float *)row)[(int64_t)place[a.columns[at]] * GROUP + m] = value;
          present[j / 64] |= 1ull << j % 64;
          first = j < first ? j : first;
          last = j > last ? j : last;
          largest = fabsf(value) > largest ? fabsf(value) : largest;
        }
    }
    for (int m = 0; m < GROUP; ++m)
      if (members[i][m] == NOBODY) row[i].column[m][m] = largest;

    const float small = drop[i] * largest;
    for (int64_t word = first / 64; word <= last / 64; ++word)
      while (present[word]) {
        const int64_t k = 64 * word + __builtin_ctzll(present[word]);
        const block_t block = row[k];
        present[word] &= present[word] - 1;
        row[k] = (block_t){{{0}}};
        if (k == i) {
          inverse_pivots[i] = inverse(block, small);
        } else if (!(squared_norm(&block) > small * small)) {
          continue;
        } else if (k > i) {
          for (int c = 0; c < GROUP; ++c)
            upper.blocks[upper_count].column[c] = times(inverse_pivots + i, block.column + c);
          upper.columns[upper_count++] = k;
        } else {
          lower.blocks[lower_count] = block;
          lower.columns[lower_count++] = k;
          for (int64_t at = upper.starts[k], end = upper.starts[k + 1]; at < end; ++at) {
            const uint32_t j = upper.columns[at];
            subtract_product(row + j, &block, upper.blocks + at);
            present[j / 64] |= 1ull << j % 64;
            last = j > last ? j : last;
          }
        }
        if (lower_count == capacity || upper_count == capacity) return 0;
      }
    lower.starts[i + 1] = lower_count;
    upper.starts[i + 1] = upper_count;
  }
  return 1;
}

/* Both backward sweeps also read each row backwards, which keeps memory access in one direction. */
static void sweep(int64_t size, triangle_t lower, triangle_t upper, const block_t *inverse_pivots,
                  column_t *x) {
  for (int64_t i = 0; i < size; ++i) {
    column_t value = x[i];
    for (int64_t at = lower.starts[i]; at < lower.starts[i + 1]; ++at)
      value -= times(lower.blocks + at, x + lower.columns[at]);
    x[i] = times(inverse_pivots + i, &value);
  }
  for (int64_t i = size - 1; i >= 0; --i) {
    column_t value = x[i];
    for (int64_t at = upper.starts[i + 1] - 1; at >= upper.starts[i]; --at)
      value -= times(upper.blocks + at, x + upper.columns[at]);
    x[i] = value;
  }
}

static void sweep_transposed(int64_t size, triangle_t lower, triangle_t upper,
                             const block_t *inverse_pivots, column_t *x) {
  for (int64_t i = 0; i < size; ++i) {
    const column_t value = x[i];
    for (int64_t at = upper.starts[i]; at < upper.starts[i + 1]; ++at)
      x[upper.columns[at]] -= transpose_times(upper.blocks + at, value);
  }
  for (int64_t i = size - 1; i >= 0; --i) {
    const column_t value = x[i] = transpose_times(inverse_pivots + i, x[i]);
    for (int64_t at = lower.starts[i + 1] - 1; at >= lower.starts[i]; --at)
      x[lower.columns[at]] -= transpose_times(lower.blocks + at, value);
  }
}

/* Solve with the factors, or their transposes, for an `rhs` whose norm is about one at most.
 * `work` starts as zeros. */
void solve_incomplete(int64_t size, int64_t unknowns, int64_t others, const double *further,
                      const uint32_t *place, const triangle_t triangles[2],
                      const block_t *inverse_pivots, float *work, int64_t transpose,
                      const double *rhs, double *solution) {
  /* The offset keeps a decaying solution from reaching the slow subnormal numbers. */
  for (int64_t i = 0; i < unknowns; ++i) work[place[i]] = rhs[i] + 1e-20;
  for (int64_t i = 0; i < others; ++i) work[place[unknowns + i]] = further[i] + 1e-20;
  (transpose ? sweep_transposed : sweep)(size, triangles[0], triangles[1], inverse_pivots,
                                         (column_t *)work);
  for (int64_t i = 0; i < unknowns; ++i) solution[i] = work[place[i]];
}
