"""Coarse spaces that need no mesh: linear polynomials on clusters of neighbouring nodes.

They jump between clusters, and the fine stabilisation penalises that as dG's upwinding does. So
the Galerkin product is stable, which on a coarser mesh's continuous functions it is not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_asfem.exchange import Route
from hpc_asfem.linalg.block_ilu import neighbour_groups
from hpc_asfem.linalg.overlap import Csr, OwnRows
from hpc_asfem.parallel import Array, Comm, first_row, largest, total

#: A rank keeps at least this many unknowns of a coarse level, as with fewer its work would be less
#: than a message's latency. A level with fewer than twice as many is the last.
LEAST_PART = 1500
# A polynomial that has less than this share of its norm outside the others' span is left out.
_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns that this rank owns on one level of the preconditioner."""

    modes: Array
    """The vectors of 1, x, y and z, as columns."""
    nodes: Array
    """The node, or on a coarse level the cluster, of each unknown."""
    species: Array
    node_sites: Array
    """The position and the flow's direction at each node."""
    flatness: Array | None
    are_nodal: bool = False
    """Whether the unknowns are values at the nodes of a mesh."""

    @property
    def numbering(self) -> "Unknowns":
        return self

    @property
    def dim(self) -> int:
        return self.modes.shape[1] - 1

    def sites(self) -> Array:
        return self.node_sites.take(self.nodes, axis=0)


def coarsened(comm: Comm, matrix: Any, fine: Unknowns) -> tuple[Csr, Unknowns]:
    """Build the prolongation with global columns, and the coarse unknowns. Collective.

    Small parts are merged, which leaves the last ranks empty.
    """
    clusters, sites = _clusters(comm, OwnRows.of(matrix).inner, fine)
    count = int(fine.species.max(initial=0)) + 1
    blocks = clusters * count + fine.species
    basis, modes = _orthonormal(fine.modes, blocks, count * len(sites))
    is_kept = np.einsum("ijj->ij", modes) > 0
    numbers = np.cumsum(is_kept).reshape(is_kept.shape) - 1 + first_row(comm, int(is_kept.sum()))
    is_used = is_kept[blocks]
    starts = np.append(0, is_used.sum(axis=1).cumsum())
    prolongation = starts, numbers[blocks][is_used], basis[is_used]
    (kept, _), flatness = np.nonzero(is_kept), None
    if fine.flatness is not None:
        np.maximum.at(of_blocks := np.ones(len(is_kept)), blocks, fine.flatness)
        flatness = of_blocks[kept]
    coarse = Unknowns(modes[is_kept], kept // count, kept % count, sites, flatness)
    return prolongation, _on_fewer_ranks(comm, coarse)


def _clusters(comm: Comm, csr: Csr, fine: Unknowns) -> tuple[Array, Array]:
    """Group the unknowns, and return the cluster of each and the clusters' sites."""
    from scipy.sparse import csr_array  # Slow to import.

    size, sites = len(fine.nodes), fine.node_sites
    graph = csr_array((np.ones(len(csr[1]), bool), csr[1], csr[0]), (size, size))
    clusters = joins = fine.nodes
    # Each round joins about four clusters. The first clusters take a round more, so that they hold
    # more nodes than polynomials.
    for _ in range(fine.dim - 1 + fine.are_nodal):
        if len(joins) > len(sites):
            sums = csr_array((np.ones(len(joins), bool), joins, np.arange(len(joins) + 1)))
            graph = sums.T.tocsr() @ graph @ sums
        links = (graph.indptr.astype(np.int32), graph.indices.astype(np.int32), np.zeros(0))
        _, joins, sites = neighbour_groups(comm, [links], sites)
        clusters = joins[clusters]
    return clusters, sites


def _orthonormal(modes: Array, blocks: Array, count: int) -> tuple[Array, Array]:
    """Find Q and R on each block of rows, by Gram-Schmidt twice. A dependent column becomes 0."""
    basis, factors = modes.T.copy(), np.zeros((count, modes.shape[1], modes.shape[1]))
    for k, column in enumerate(basis):
        before = np.bincount(blocks, column**2, count)
        for j in [*range(k)] * 2:
            shares = np.bincount(blocks, basis[j] * column, count)
            factors[:, j, k] += shares
            column -= shares[blocks] * basis[j]
        after = np.bincount(blocks, column**2, count)
        factors[:, k, k] = np.sqrt(after) * (after > _DEPENDENT**2 * before)
        column /= np.where(factors[:, k, k] > 0, factors[:, k, k], np.inf)[blocks]
    return basis.T, factors


def _on_fewer_ranks(comm: Comm, unknowns: Unknowns) -> Unknowns:
    """Merge the small parts of ranks that follow each other, which keeps the global numbers."""
    count, nodes = len(unknowns.nodes), len(unknowns.node_sites)
    parts = largest(comm, (comm.rank + 1) * (count > 0))
    most, merged = max(total(comm, count) // LEAST_PART, 1), 1
    while parts > most * merged:
        merged *= 2
    if merged == 1:
        return unknowns
    of_unknowns, of_nodes = (Route(comm, np.full(n, comm.rank // merged)) for n in (count, nodes))
    numbers = of_unknowns.send(unknowns.nodes + first_row(comm, nodes))
    return Unknowns(
        of_unknowns.send(unknowns.modes),
        numbers - numbers[:1],
        of_unknowns.send(unknowns.species),
        of_nodes.send(unknowns.node_sites),
        None if unknowns.flatness is None else of_unknowns.send(unknowns.flatness),
    )
