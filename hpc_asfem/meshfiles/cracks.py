"""Facets that a file lists inside its mesh are fractures, or baffles to cut the mesh along."""

import numpy as np

from hpc_asfem.meshfiles.keys import (
    entity_keys,
    equal_pairs,
    lowest_connected,
    positions,
    repeated,
    scrambled,
)
from hpc_asfem.parallel import Array


def _facet_keys(cells: Array) -> Array:
    mixed = scrambled(cells)
    return mixed.sum(axis=1, keepdims=True) - mixed


def _touching(cells: Array, facets: Array, least: int) -> Array:
    """Find the cells that have at least `least` nodes on the facets."""
    is_on = np.zeros(max(cells.max(), facets.max(initial=0)) + 1, np.int8)
    is_on[facets] = 1
    return np.flatnonzero(sum(is_on[nodes] for nodes in cells.T) >= least)


def are_interior(cells: Array, facets: Array) -> Array:
    keys = _facet_keys(cells[_touching(cells, facets, facets.shape[1])])
    return np.isin(entity_keys(facets), repeated(keys))


def opened(points: Array, cells: Array, facets: Array) -> tuple[Array, Array, Array]:
    """Cut a mesh of tetrahedra along the interior ones of `facets`, which face out of their cells.

    The result is the point that each new node copies, and the renumbered cells and facets.
    """
    cuts = facets[are_interior(cells, facets)]
    if not len(cuts):
        return np.zeros(0, np.int64), cells, facets
    near = _touching(cells, cuts, 1)
    nodes, keys = cells[near], _facet_keys(cells[near]).ravel()
    first, second = equal_pairs(keys)
    is_open = ~np.isin(keys[first], entity_keys(cuts))
    # Corners are one node if a way leads from one to the other without crossing a cut.
    first, second = first[is_open] // 4, second[is_open] // 4
    pairs, mine, theirs = np.nonzero(nodes[first][:, :, None] == nodes[second][:, None])
    labels = lowest_connected(4 * first[pairs] + mine, 4 * second[pairs] + theirs, nodes.size)
    is_cut = np.isin(nodes, cuts)
    _, leaders, numbers = np.unique(labels[is_cut.ravel()], return_index=True, return_inverse=True)
    parted = nodes.copy()
    parted[is_cut] = len(points) + numbers

    cells, facets = cells.copy(), facets.copy()
    (touched,) = np.nonzero(np.isin(facets, cuts).any(axis=1))
    corners, wanted = facets[touched], entity_keys(facets[touched])
    slots = positions(keys, wanted)
    a, b, c = points[corners].swapaxes(0, 1)
    is_ahead = np.einsum("ij,ij->i", np.cross(b - a, c - a), points[nodes.ravel()[slots]] - a) > 0
    slots[is_ahead] = len(keys) - 1 - positions(keys[::-1], wanted[is_ahead])
    places = (corners[:, :, None] == nodes[slots // 4][:, None]).argmax(axis=2)
    facets[touched], cells[near] = np.take_along_axis(parted[slots // 4], places, axis=1), parted
    return nodes[is_cut][leaders], cells, facets
