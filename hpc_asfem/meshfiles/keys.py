"""Keys are numbers that stand for sets of nodes, so that sorting can match cells and facets."""

from functools import reduce

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpc_asfem.parallel import Array


def entity_keys(nodes: Array) -> Array:
    """Hash each row of nodes to a 64-bit key that does not depend on the nodes' order."""
    return reduce(np.add, map(scrambled, np.moveaxis(nodes, -1, 0)))


def scrambled(nodes: Array) -> Array:
    """Hash integers with the mixing function of SplitMix64."""
    mixed = nodes.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed


def ring_edges(polygons: Array) -> Array:
    """List the edges of polygons, each as a row of its start and its end."""
    return np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=-1).reshape(-1, 2)


def positions(keys: Array, wanted: Array) -> Array:
    """Find the first place of each wanted key in `keys`, or -1 if it is not there."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def equal_pairs(keys: Array) -> tuple[Array, Array]:
    """Find the keys that occur twice, and return their first and their second places."""
    order = np.argsort(keys, kind="stable")
    (twins,) = np.nonzero(np.diff(keys[order]) == 0)
    return order[twins], order[twins + 1]


def repeated(keys: Array) -> Array:
    """List the keys that occur more than once."""
    ascending = np.sort(keys, axis=None)
    return ascending[1:][np.diff(ascending) == 0]


def lowest_connected(first: Array, second: Array, count: int) -> Array:
    """Give each of `count` items the lowest number that the links (first, second) lead to."""
    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    _, labels = connected_components(graph, directed=False)
    return np.unique(labels, return_index=True)[1][labels]
