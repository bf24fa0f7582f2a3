/* Gathers the unknowns of a transport matrix in groups of four neighbours, and orders the groups
 * along the flow. In that order the LU factors decay within a few cells; see block_ilu.c.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { GROUP = 4, NOBODY = -1 };
#define CONE 0.1f /* The squared cosine of the half angle, 72 degrees. */

typedef struct {
  float position[3], flow[3];
} site_t;

/* The matrix is the sum of some of these. */
typedef struct {
  const int32_t *starts, *columns;
  const double *values;
} csr_t;

static inline float squared_distance(const site_t *from, const site_t *to) {
  float sum = 0;
  for (int i = 0; i < 3; ++i)
    sum += (to->position[i] - from->position[i]) * (to->position[i] - from->position[i]);
  return sum;
}

/* Whether `to` lies in the cone that opens downstream of `from`; never true both ways round. */
static inline int is_downstream(const site_t *from, const site_t *to) {
  float along = 0, speed = 0;
  for (int i = 0; i < 3; ++i) {
    const float flow = from->flow[i] + to->flow[i];
    along += (to->position[i] - from->position[i]) * flow;
    speed += flow * flow;
  }
  return along * fabsf(along) > CONE * squared_distance(from, to) * speed;
}

static site_t mean_site(const site_t *sites, const int32_t *chosen, int count) {
  site_t mean = {{0}, {0}};
  for (int member = 0; member < count; ++member)
    for (int i = 0; i < 3; ++i) {
      mean.position[i] += sites[chosen[member]].position[i] / count;
      mean.flow[i] += sites[chosen[member]].flow[i] / count;
    }
  return mean;
}

/* Each unknown still free takes its nearest free neighbours. Returns the number of groups. */
int form_groups(int64_t size, int64_t part_count, const csr_t *parts, const site_t *sites,
                int32_t (*members)[GROUP], int32_t *group_of, site_t *centres) {
  int groups = 0;
  memset(group_of, NOBODY, size * sizeof *group_of);
  for (int64_t seed = 0; seed < size; ++seed) {
    if (group_of[seed] != NOBODY) continue;
    int32_t *chosen = members[groups];
    int count = 1;
    group_of[chosen[0] = seed] = groups;
    for (int host = 0; host < count && count < GROUP; ++host) {
      float distances[GROUP];
      const int settled = count;
      for (const csr_t *a = parts; a < parts + part_count; ++a)
        for (int32_t at = a->starts[chosen[host]], end = a->starts[chosen[host] + 1]; at < end; ++at) {
          const int32_t other = a->columns[at];
          if (group_of[other] != NOBODY) continue;
          const float distance = squared_distance(sites + seed, sites + other);
          if (count == GROUP && distance >= distances[GROUP - 1]) continue;
          int place = count < GROUP ? count++ : GROUP - 1;
          for (; place > settled && distances[place - 1] > distance; --place)
            distances[place] = distances[place - 1], chosen[place] = chosen[place - 1];
          distances[place] = distance, chosen[place] = other;
        }
      for (int i = settled; i < count; ++i) group_of[chosen[i]] = groups;
    }
    centres[groups++] = mean_site(sites, chosen, count);
    while (count < GROUP) chosen[count++] = NOBODY;
  }
  return groups;
}

/* The graph, in CSR form, from each group to its neighbours downstream. `seen_by` starts as zeros. */
void link_groups(int64_t groups, int64_t part_count, const csr_t *parts,
                 const int32_t (*members)[GROUP], const int32_t *group_of, const site_t *centres,
                 int32_t *seen_by, int32_t *link_starts, int32_t *links) {
  int32_t used = link_starts[0] = 0;
  for (int64_t group = 0; group < groups; ++group) {
    int32_t end = used;
    for (const csr_t *a = parts; a < parts + part_count; ++a)
      for (int i = 0; i < GROUP && members[group][i] != NOBODY; ++i) {
        const int32_t last = a->starts[members[group][i] + 1];
        for (int32_t at = a->starts[members[group][i]]; at < last; ++at) {
          const int32_t other = links[end] = group_of[a->columns[at]];
          end += seen_by[other] != group + 1;
          seen_by[other] = group + 1;
        }
      }
    for (int32_t at = used; at < end; ++at) {
      const int32_t other = links[used] = links[at];
      used += is_downstream(centres + group, centres + other);
    }
    link_starts[group + 1] = used;
  }
}

/* Order the groups so that each follows those upstream of it. Where the flow circulates, the loop
 * is cut at a group next to those already ordered. `work` is three times `size` zeros. */
void order_groups(int64_t size, const int32_t *starts, const int32_t *links, int32_t *work,
                  int32_t *order) {
  enum { UNSEEN, REACHED, ORDERED };
  int32_t *waiting = work, *reached = work + size, *state = work + 2 * size;
  int64_t ordered = 0, reached_count = 0, next_reached = 0, next_unseen = 0;
  for (int32_t at = 0; at < starts[size]; ++at) ++waiting[links[at]];
  for (int64_t i = 0; i < size; ++i)
    if (!waiting[i]) state[order[ordered++] = i] = ORDERED;
  for (int64_t done = 0; done < size; ++done) {
    while (done == ordered) {
      const int32_t cut = next_reached < reached_count ? reached[next_reached++] : next_unseen++;
      if (state[cut] != ORDERED) state[order[ordered++] = cut] = ORDERED;
    }
    for (int32_t at = starts[order[done]]; at < starts[order[done] + 1]; ++at) {
      const int32_t j = links[at];
      if (state[j] == ORDERED) continue;
      if (state[j] == UNSEEN) state[reached[reached_count++] = j] = REACHED;
      if (--waiting[j] == 0) state[order[ordered++] = j] = ORDERED;
    }
  }
}
