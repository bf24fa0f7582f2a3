"""A rank's rows of a matrix, and those around them."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from hpc_asfem.exchange import Route
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array, Comm

#: The starts of the rows, the columns and the values.
Csr = tuple[Array, Array, Array]
#: The attribute of a matrix that has the `OwnRows` which it works on.
OWN_ROWS = "own rows"


class OwnRows(NamedTuple):
    inner: Csr
    """The entries in the owned columns, by their local indices."""
    outer: Csr | None = None
    """The other entries, by their global indices. On one rank there are none."""

    @classmethod
    def of(cls, matrix: Any) -> "OwnRows":
        """Split a PETSc matrix's rows on this rank. The arrays may be the matrix's own."""
        if isinstance(found := matrix.getAttr(OWN_ROWS), cls):
            return found
        csr, (first, end) = matrix.getValuesCSR(), matrix.getOwnershipRangeColumn()
        is_own = (first <= csr[1]) & (csr[1] < end)
        starts, columns, values = _only(csr, is_own)
        return cls((starts, columns - first, values), _only(csr, ~is_own))


class Overlap:
    """The owned unknowns, and those that `layers` entries above `least` lead to. Collective."""

    def __init__(self, comm: Comm, matrix: Any, layers: int, least: float) -> None:
        own = OwnRows.of(matrix)
        #: The global indices of the further unknowns.
        self.others = np.zeros(0, np.int64)
        #: Matrices whose sum is that of all the unknowns, by local indices in no order.
        self.parts = [inner := _for_c(own.inner)]
        self._routes: list[tuple[Route, Array]] = []
        if comm.size == 1:
            return
        assert own.outer is not None
        self._loops, self._range = Loops(comm, "overlap"), matrix.getOwnershipRange()
        outer, ranges = _for_c(own.outer, np.int64), matrix.getOwnershipRanges()
        found: list[tuple[Array, ...]] = [(np.diff(outer[0]), *outer[1:])]
        for _ in range(layers):
            wanted = self._reached(found[-1][1], found[-1][2], least)
            route = Route(comm, np.searchsorted(ranges, wanted, side="right") - 1)
            self._routes.append((route, served := route.send(wanted) - self._range[0]))
            found.append(route.reply_with_lists(*self._rows(inner, outer, served)))
            self.others = np.append(self.others, wanted)
        padded = np.pad(inner[0], (0, len(self.others)), "edge")
        self.parts = [(padded, *inner[1:]), self._local(found, len(padded))]

    def _reached(self, columns: Array, values: Array, least: float) -> Array:
        """List the columns that the entries reach and that are not yet known, in order."""
        known, count = len(self.others), -1
        bits = max(2 * known, len(columns) // 8, 1).bit_length()
        while count < 0:
            bits += 1
            others, table = np.resize(self.others, 2**bits // 2), np.empty(2**bits, np.int32)
            entries: Any = (len(columns), columns, values, np.array([least]), *self._range)
            count = self._loops.call("add_others", *entries, known, others, bits, table)
        return np.sort(others[known:count])

    def _rows(self, inner: Csr, outer: Csr, rows: Array) -> tuple[Array, Array, Array]:
        """Give the lengths, the global columns and the values of these rows."""
        lengths = inner[0][rows + 1] - inner[0][rows] + outer[0][rows + 1] - outer[0][rows]
        entries = np.empty(lengths.sum(), np.int64), np.empty(lengths.sum())
        self._loops.call("gather_rows", len(rows), rows, self._range[0], *inner, *outer, *entries)
        return lengths, *entries

    def _local(self, found: list[tuple[Array, ...]], size: int) -> Csr:
        room, bits = sum(len(each[1]) for each in found), len(self.others).bit_length() + 2
        starts, columns, values = np.zeros(size, np.int32), np.empty(room, np.int32), np.empty(room)
        known = (*self._range, len(self.others), self.others, bits, np.empty(2**bits, np.int32))
        rest = starts
        for rows in found:
            self._loops.call("append_rows", len(rows[0]), *rows, *known, rest, columns, values)
            rest = rest[len(rows[0]) :]
        return starts, columns[: starts[-1]], values[: starts[-1]]

    def extended(self, owned: Array) -> Array:
        """Extend an array by owned unknown with rows for the overlap. Collective."""
        further = [route.reply(owned[served]) for route, served in self._routes]
        return np.concatenate([owned, *further]) if further else owned


def _only(csr: Csr, kept: Array) -> Csr:
    (places,) = np.nonzero(kept)
    return np.searchsorted(places, csr[0]), csr[1].take(places), csr[2].take(places)


def for_petsc(starts: Array, indices: Array, values: Array) -> Csr:
    return np.asarray(starts, PETSc.IntType), np.asarray(indices, PETSc.IntType), values


def _for_c(csr: Csr, column_type: type = np.int32) -> Csr:
    return np.asarray(csr[0], np.int32), np.asarray(csr[1], column_type), csr[2]
