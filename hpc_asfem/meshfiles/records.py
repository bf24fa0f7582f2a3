"""Some formats store cells as records, each of which begins with what decides its length."""

from mpi4py import MPI

import numpy as np

from hpc_asfem.kernels.loops import Loops
from hpc_asfem.meshfiles.raw import Block, rows_of
from hpc_asfem.parallel import Array


class CellTypes:
    """A format gives a number to each kind of cell, which has a shape and a number of nodes."""

    def __init__(self, **by_shape: dict[int, int]) -> None:
        """Each shape maps the numbers of its kinds to their numbers of nodes."""
        self.shapes = {kind: shape for shape, kinds in by_shape.items() for kind in kinds}
        self._widths = np.full(max(self.shapes) + 2, -1)
        for kind, shape in self.shapes.items():
            self._widths[kind] = by_shape[shape][kind]

    def widths(self, kinds: Array) -> Array:
        """Look up the number of nodes of each kind, which is -1 for an unknown kind."""
        return self._widths.take(kinds, mode="clip")

    def blocks(self, stream: Array, kinds: Array, starts: Array, widths: Array) -> list[Block]:
        """Sort cells by kind and width. Their nodes are in `stream`, from their `starts` on."""
        codes, found = kinds * 2**32 + widths, []
        for code in np.unique(codes):
            kind, width = divmod(code, 2**32)
            rows = np.flatnonzero(codes == code)
            found.append(Block(self.shapes[kind], rows_of(stream, starts[rows], width), rows))
        return found


def record_starts(lengths: Array, count: int | None = None) -> Array:
    """Find where the records begin, given the length of one that would begin at each place.

    The search ends at a length of zero, or after `count` records.
    """
    starts = np.empty(len(lengths) if count is None else count, np.int64)
    arguments = (len(lengths), np.ascontiguousarray(lengths, np.int64), len(starts), starts)
    return starts[: Loops(MPI.COMM_SELF).call("follow_records", *arguments)]
