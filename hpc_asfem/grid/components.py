"""The connected parts of a mesh."""

import numpy as np

from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array


def components(grid: Grid) -> Array:
    """Label each owned cell with a number that its connected part has on all ranks. Collective."""
    loops = Loops(grid.comm)

    def lowest(pairs: Array, size: int) -> Array:
        labels = np.arange(size)
        loops.call("label_components", len(pairs), pairs.astype(np.int64), size, labels)
        return labels

    own = grid.cell_map.local_range[0]
    pairs = np.concatenate([grid.facets.interior, grid.facets.borrowed]) // (grid.dim + 1)
    local = lowest(pairs, len(grid.cell_markers)) + own
    if grid.comm.size == 1:
        return local
    at_owners = grid.with_ghosts(local[: grid.owned, None].astype(float))[:, 0].astype(np.int64)
    links = np.unique(np.column_stack([local, at_owners])[grid.owned :], axis=0)
    names, links = np.unique(np.concatenate(grid.comm.allgather(links)), return_inverse=True)
    joined, parts = names[lowest(links.reshape(-1, 2), len(names))], local[: grid.owned]
    is_linked = np.isin(parts, names)
    parts[is_linked] = joined[np.searchsorted(names, parts[is_linked])]
    return parts
