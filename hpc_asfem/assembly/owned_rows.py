"""From each rank's own sum of element matrices to its rows of the whole matrix."""

import numpy as np

from hpc_asfem.assembly.spaces import Numbering
from hpc_asfem.exchange import Route
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.linalg.overlap import Csr, OwnRows, for_petsc
from hpc_asfem.parallel import Array


def owned_rows(loops: Loops, rows: Numbering, columns: Numbering, csr: Csr) -> OwnRows:
    """Send the ghost rows of a local matrix to their owners, and sum them there. Collective.

    `csr` has local indices, in ascending order. Its values are taken over.
    """
    if rows.comm.size == 1:
        return OwnRows(for_petsc(*csr))
    _, indices, values = csr
    found = np.empty((2, len(values) + 1), np.int32)
    count = loops.call("outer_entries", rows.owned, rows.local, columns.owned, *csr, *found)
    row, places = found[:, :count]
    entries = (row, columns.to_global(indices.take(places)), values.take(places))
    stays = np.searchsorted(row, rows.owned)
    staying = [each[:stays] for each in entries]
    ghosts, *rest = (each[stays:] for each in entries)
    route = Route(rows.comm, rows.index_map.owners[(ghosts - rows.owned) // rows.block_size])
    row, column, value = map(route.send, (rows.to_global(ghosts), *rest))
    row = (row - rows.first).astype(np.int32)
    is_own = (columns.first <= column) & (column < columns.first + columns.owned)
    inner = (row[is_own], (column[is_own] - columns.first).astype(np.int32), value[is_own])
    outer = map(np.append, staying, (row[~is_own], column[~is_own], value[~is_own]))
    return OwnRows(
        _inner(loops, rows.owned, columns.owned, csr, *inner),
        _outer(rows.owned, columns.size, *outer),
    )


def _inner(loops: Loops, count: int, width: int, csr: Csr, *entries: Array) -> Csr:
    """Build the diagonal block from the owned rows and columns, and other ranks' `entries`."""
    *pattern, values = csr
    is_new = np.empty(len(entries[0]), bool)
    loops.call("add_entries", len(is_new), *entries, *csr, is_new)
    keys, sums = _summed(width, *(each[is_new] for each in entries))
    room = pattern[0][count] + len(keys)
    values = values if room <= len(values) else np.resize(values, room)
    starts, indices = np.empty(count + 1, np.int32), np.empty(room, np.int32)
    loops.call(
        "owned_block", count, width, *pattern, values, len(keys), keys, sums, starts, indices
    )
    return for_petsc(starts, indices[: starts[-1]], values[: starts[-1]])


def _outer(count: int, width: int, *entries: Array) -> Csr:
    """Build the off-diagonal block from entries that may repeat."""
    keys, sums = _summed(width, *entries)
    rows, columns = np.divmod(keys, width)
    return for_petsc(np.bincount(rows + 1, minlength=count + 1).cumsum(), columns, sums)


def _summed(width: int, rows: Array, columns: Array, values: Array) -> tuple[Array, Array]:
    """Give the distinct keys row * width + column in order, each with the sum of its values."""
    keys = rows.astype(np.int64) * width + columns
    keys = keys.take(order := np.argsort(keys))
    (firsts,) = np.nonzero(np.diff(keys, prepend=-1))
    return keys.take(firsts), np.add.reduceat(values.take(order), firsts)
