"""Some formats store cells as records, each of which begins with what decides its length."""

from mpi4py import MPI

import numpy as np

from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array


def record_starts(lengths: Array, count: int | None = None) -> Array:
    """Find where the records begin, given the length of one that would begin at each place.

    The search ends at a length of zero, or after `count` records.
    """
    starts = np.empty(len(lengths) if count is None else count, np.int64)
    arguments = (len(lengths), np.ascontiguousarray(lengths, np.int64), len(starts), starts)
    return starts[: Loops(MPI.COMM_SELF).call("follow_records", *arguments)]
