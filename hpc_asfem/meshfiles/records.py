"""Lists in which each record's first number says how long it is."""

from mpi4py import MPI

import numpy as np

from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array


def record_starts(lengths: Array, count: int | None = None) -> Array:
    """Where the records begin, given the length of one that would begin at each place.

    They end before a length of zero, or after `count` of them.
    """
    starts = np.empty(len(lengths) if count is None else count, np.int64)
    arguments = (len(lengths), np.ascontiguousarray(lengths, np.int64), len(starts), starts)
    return starts[: Loops(MPI.COMM_SELF).call("follow_records", *arguments)]
