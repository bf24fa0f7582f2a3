"""A solid is cut into tetrahedra that join one apex to the triangles of its surface.

The arrays have a row for each triangle, and `cells` says which solid a triangle belongs to.
"""

import numpy as np
import scipy.sparse

from hpc_asfem.meshfiles.keys import (
    entity_keys,
    equal_pairs,
    lowest_connected,
    ring_edges,
    scrambled,
)
from hpc_asfem.parallel import Array


def senses(nodes: Array, cells: Array) -> Array:
    """Give each triangle a sign that makes all of a cell's turn one way, as files mix both."""
    edges = ring_edges(nodes)
    first, second = equal_pairs(entity_keys(edges) ^ scrambled(~np.repeat(cells, 3)))
    differs = edges[first, 0] == edges[second, 0]
    if not differs.any():
        return np.ones(len(nodes))
    # Each triangle has a vertex for either sense, joined to those of its neighbours that agree.
    own = 2 * (first // 3) + [[0], [1]]
    agreeing = 2 * (second // 3) + [differs, ~differs]
    labels = lowest_connected(own.ravel(), agreeing.ravel(), 2 * len(nodes))
    return np.where(labels[::2] < labels[1::2], 1.0, -1.0)


def best_shifts(areas: Array, volumes: Array, cells: Array) -> Array:
    """Find the move of each cell's apex that makes its least height over a face the greatest.

    `areas` are outward vectors, and `volumes` their products with the way from the apex.
    """
    from scipy.optimize import linprog  # Slow to import.

    count, sizes = cells.max() + 1, np.linalg.norm(areas, axis=1) + 1e-300
    lengths = np.bincount(cells, volumes) / np.bincount(cells, sizes)
    entries = np.column_stack([areas / sizes[:, None], np.ones(len(cells))]).ravel()
    places = np.repeat(np.arange(len(cells)), 4), (4 * cells[:, None] + np.arange(4)).ravel()
    matrix, heights = scipy.sparse.csr_array((entries, places)), volumes / sizes / lengths[cells]
    found = linprog(np.tile([0, 0, 0, -1], count), matrix, heights, bounds=(-1e3, 1e3))
    return (
        found.x.reshape(-1, 4)[:, :3] * lengths[:, None] if found.success else np.zeros((count, 3))
    )


def shifted(weights: Array, offsets: Array, cells: Array, shifts: Array) -> Array:
    """Change the weights of a mean so that it gives linear data exactly at the moved apex.

    `offsets` lead from the apex to the points that are weighted.
    """
    moments = np.zeros((len(shifts), 3, 3))
    np.add.at(moments, cells, weights[:, None, None] * offsets[:, :, None] * offsets[:, None])
    slopes = (np.linalg.pinv(moments) @ shifts[..., None])[cells, :, 0]
    return weights * (1 + np.einsum("ij,ij->i", offsets, slopes))
