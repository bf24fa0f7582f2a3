/* Preloaded by ranks.py. It sums the CPU time that a process spends within MPI, and counts the
 * calls that cost latency. All arguments are integers or pointers, and are passed on unread.
 */
#include <dlfcn.h>
#include <stdlib.h>
#include <time.h>

double totals[3]; /* Seconds, messages, and collectives of all ranks. */
enum { WAIT, MESSAGE, COLLECTIVE };

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

#define PARAMETERS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define COUNTED(name, kind)                                                           \
  int MPI_##name(PARAMETERS) {                                                        \
    static int (*real)(PARAMETERS);                                                   \
    if (!real) real = dlsym(dlopen(getenv("MPI_LIBRARY"), RTLD_LAZY), "PMPI_" #name); \
    const double start = now();                                                       \
    const int status = real(a, b, c, d, e, f, g, h, i, j);                            \
    totals[0] += now() - start;                                                       \
    if (kind != WAIT) totals[kind] += 1;                                              \
    return status;                                                                    \
  }
#define WITH_LARGE(name, kind) COUNTED(name, kind) COUNTED(name##_c, kind)

COUNTED(Wait, WAIT) COUNTED(Waitall, WAIT) COUNTED(Waitany, WAIT) COUNTED(Waitsome, WAIT)
COUNTED(Test, WAIT) COUNTED(Testall, WAIT) COUNTED(Testany, WAIT) COUNTED(Testsome, WAIT)
COUNTED(Probe, WAIT) COUNTED(Iprobe, WAIT) COUNTED(Mprobe, WAIT) COUNTED(Improbe, WAIT)
WITH_LARGE(Recv, WAIT) WITH_LARGE(Mrecv, WAIT)
WITH_LARGE(Send, MESSAGE) WITH_LARGE(Isend, MESSAGE) WITH_LARGE(Issend, MESSAGE)
COUNTED(Start, MESSAGE) COUNTED(Startall, MESSAGE)
WITH_LARGE(Neighbor_alltoall, MESSAGE) WITH_LARGE(Neighbor_alltoallv, MESSAGE)
WITH_LARGE(Neighbor_allgather, MESSAGE) WITH_LARGE(Ineighbor_alltoallv, MESSAGE)
WITH_LARGE(Allreduce, COLLECTIVE) WITH_LARGE(Iallreduce, COLLECTIVE) WITH_LARGE(Reduce, COLLECTIVE)
WITH_LARGE(Bcast, COLLECTIVE) WITH_LARGE(Scan, COLLECTIVE) WITH_LARGE(Exscan, COLLECTIVE)
WITH_LARGE(Gather, COLLECTIVE) WITH_LARGE(Gatherv, COLLECTIVE) WITH_LARGE(Scatter, COLLECTIVE)
WITH_LARGE(Allgather, COLLECTIVE) WITH_LARGE(Allgatherv, COLLECTIVE)
WITH_LARGE(Alltoall, COLLECTIVE) WITH_LARGE(Alltoallv, COLLECTIVE)
WITH_LARGE(Reduce_scatter_block, COLLECTIVE) COUNTED(Barrier, COLLECTIVE)
COUNTED(Ibarrier, COLLECTIVE) COUNTED(Comm_dup, COLLECTIVE) COUNTED(Comm_split, COLLECTIVE)
COUNTED(Dist_graph_create_adjacent, COLLECTIVE) COUNTED(Dist_graph_create, COLLECTIVE)
