"""Adaptive quadrature: cells and boundary facets cut into pieces on which the data are smooth.

A null rule, which gives zero for polynomials, measures what a Gauss rule would miss. Its points
include the corners, so a front cannot pass between them unseen; spikes and strips are found from
bounds of the data. Every decision uses global sums only, so the pieces do not depend on the
partition.
"""

import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.features import FeatureSearch, are_spikes, concentrated, least_fill
from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.kernel import Cells, Kernel, Rule, form_kernel
from hpc_asfem.parallel import Array, Comm, collectively, reduce_array, total

# Halving this often leaves pieces of about 1e-12 of the domain, where rounding spoils their shape.
_MAX_DEPTH = 32
# These budgets of pieces, for the null rule and for the search, bound the cost of a discontinuity,
# which no number of pieces would resolve. They count all ranks' pieces together.
_SPARE_PIECES = 60_000
_SEARCH_PIECES = 40_000
# Pieces are integrated in batches, which bounds the memory for their data and tensors.
_BATCH = 4096
# Pieces start no longer than the domain's diagonal over this number, by their dimension, so that a
# coarse mesh has some hundreds of them to sample the data.
_PIECES_ACROSS = {1: 128, 2: 24, 3: 6}
# These are the corners of the children in regular refinement; "01" is the middle of an edge.
_CHILDREN = {
    1: "0 01, 01 1",
    2: "0 01 02, 01 1 12, 02 12 2, 12 02 01",
    3: "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


@dataclass(frozen=True)
class Subdivision:
    """A subdivision holds the entities that are left whole, and the pieces of the others."""

    whole: Array
    roots: Array
    """The slot of the entity that each piece is part of."""
    corners: Array
    """Corners are barycentric. A facet's piece is a cell that keeps the opposite vertex."""
    unresolved: float = 0.0
    """A bound on the relative error that the budget of pieces left."""
    refined: bool = False
    """Whether the data called for more than the pieces that are always made."""
    sizes: Array = field(default_factory=lambda: np.zeros(0))
    """The integral of each datum's magnitude over the whole mesh."""
    too_coarse: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    """The slots of the entities that are much larger than a feature of the data in them."""

    @classmethod
    def none(cls, slots: Array) -> "Subdivision":
        return cls(slots, slots[:0], np.empty((0, 0, 0)))

    @functools.cached_property
    def joined(self) -> "Subdivision":
        """Give the same entities, all whole."""
        if not len(self.roots):
            return self
        return Subdivision.none(np.concatenate([self.whole, np.unique(self.roots)[:, None]]))

    def on_pieces(self, kernel: Kernel, cells: Cells) -> Iterator[tuple[Array, Array, Array]]:
        """Run a kernel on the pieces, and yield batches of their roots, corners and results."""
        for start in range(0, len(self.roots), _BATCH):
            batch = slice(start, start + _BATCH)
            roots, corners = self.roots[batch], self.corners[batch]
            count, size = corners.shape[:2]
            parents, facets = np.divmod(roots[:, 0], size)
            data = {}
            for coefficient in kernel.coefficients:
                values = cells.data[coefficient]
                values = values[parents, facets] if values.ndim == 3 else values[parents]
                degree = coefficient.ufl_element().embedded_superdegree
                data[coefficient] = np.ascontiguousarray(simplex.restrict(values, degree, corners))
            pieces = Cells(corners @ cells.vertices[parents], data)
            yield roots, corners, kernel(pieces, (np.arange(count) * size + facets)[:, None])


class _Pieces(NamedTuple):
    whole: Array
    roots: Array
    corners: Array
    sums: Array
    """For the whole entities and then the pieces: each datum's defect and magnitude in turn."""

    def slots(self) -> Array:
        """Give the slot of each row of `sums`."""
        return np.append(self.whole, self.roots)


class Subdivider:
    """A subdivider cuts entities until some scalar expressions are resolved to `rtol`."""

    def __init__(
        self,
        comm: Comm,
        domain: ufl.Mesh,
        kind: str,
        data: Sequence[Any],
        rtol: float,
        order: int,
        search: bool = True,
        changing: Collection[Any] = (),
        degree: int = 1,
    ) -> None:
        """Polynomials below degree `order` count as resolved. Collective.

        With `search` features between the samples are looked for, if the first mesh may hide any
        or if the data hold one of the `changing` symbols. The features must be followed by
        functions of this `degree`.
        """
        self._comm, self._rtol = comm, rtol
        self._cell_dim = domain.ufl_coordinate_element().reference_value_shape[0]
        self._dim = self._cell_dim - (kind == "boundary")
        self._least_fill = least_fill(self._dim, degree)
        rough = [datum for datum in data if self._dim and polynomial_degree(datum) is None]
        self._kernel = None
        self._search = FeatureSearch(rough, kind == "boundary") if search else None
        #: Whether the pieces may differ from one time to another.
        self.changes = any(s in changing for d in rough for s in extract_coefficients(d))
        self._is_first_mesh = True
        if rough:
            element = simplex.lagrange(self._cell_dim, 0, (2 * len(rough),))
            outputs = ufl.TestFunction(ufl.FunctionSpace(domain, element))
            defects = sum(datum * outputs[2 * i] for i, datum in enumerate(rough))
            sizes = sum(abs(datum) * outputs[2 * i + 1] for i, datum in enumerate(rough))
            # FFCx makes two kernels of a facet form that has both a custom and a standard rule.
            coarse_rule = simplex.quadrature(self._dim, 2)
            terms = [(defects, _null_rule(self._dim, order)), (sizes, coarse_rule)]
            self._kernel = form_kernel(comm, domain, kind, terms)

    @property
    def is_needed(self) -> bool:
        """Tell whether any of the data is not a polynomial."""
        return self._kernel is not None

    def __call__(
        self, cells: Cells, slots: Array, sizes: Array, floor: float | Array = 0.0
    ) -> Subdivision:
        """Subdivide entities whose diameters are `sizes` times the domain's. Collective.

        An absolute error of `floor` in the integral of a datum is accepted.
        """
        if self._kernel is None:
            return Subdivision.none(slots)
        depths = np.ceil(np.log2(sizes * _PIECES_ACROSS[self._dim]) - 1e-6)
        whole = slots[depths <= 0]
        roots, corners = self._presplit(slots[depths > 0], depths[depths > 0])
        sums = np.concatenate([self._kernel(cells, whole), self._measure(cells, roots, corners)])
        start = _Pieces(whole, roots, corners, np.abs(sums))
        pieces, unsearched = self._searched(cells, start)
        pieces, unresolved = self._resolved(cells, pieces, floor)

        defects, magnitudes = self._totals(pieces.sums)
        on_pieces = pieces.sums[len(pieces.whole) :, 1::2]
        shares, sizes = np.abs(np.linalg.det(pieces.corners)), defects + magnitudes
        coarse = concentrated(pieces.roots, shares, on_pieces, magnitudes, self._least_fill)
        allowed = self._rtol * sizes / total(self._comm, len(slots))
        needed, refined = self._rejoined(cells, pieces, shares, allowed), pieces is not start
        return Subdivision(*needed, unresolved, refined, sizes, np.union1d(coarse, unsearched))

    def _totals(self, sums: Array) -> Array:
        """Sum the data's defects and their magnitudes over all ranks, as two rows."""
        return reduce_array(self._comm, sums.sum(axis=0)).reshape(-1, 2).T

    def _rejoined(
        self, cells: Cells, pieces: _Pieces, shares: Array, allowed: Array
    ) -> tuple[Array, Array, Array]:
        """Make an entity whole again if its first pieces show nothing that one rule would miss."""
        assert self._kernel is not None
        slots, which = np.unique(pieces.roots[:, 0], return_inverse=True)
        roots, counts = slots[:, None], np.bincount(which)
        defects = np.abs(self._kernel(cells, roots))[:, ::2]
        np.add.at(defects, which, pieces.sums[len(pieces.whole) :, ::2])
        is_even = np.bincount(which, np.abs(shares * counts[which] - 1), len(roots)) < 1e-6
        is_plain = is_even & (defects <= allowed).all(axis=1)
        kept = ~is_plain[which]
        return (
            np.concatenate([pieces.whole, roots[is_plain]]),
            pieces.roots[kept],
            pieces.corners[kept],
        )

    def _searched(self, cells: Cells, pieces: _Pieces) -> tuple[_Pieces, Array]:
        """Split until no piece may hide a feature, and list the slots in which one still may."""
        left = pieces.roots[:0, 0]
        if (search := self._search) is None:
            return pieces, left
        comm, spare, before = self._comm, _SEARCH_PIECES, pieces
        measures, fresh = self._measures(cells, pieces), len(pieces.sums)
        volume = total(comm, measures)
        typical = self._totals(pieces.sums)[1] / volume
        for depth in range(_MAX_DEPTH + 1):
            totals = self._totals(pieces.sums).sum(axis=0)
            # The rows that are not yet searched come last.
            count, first = len(pieces.whole), len(measures) - fresh
            slots, corners = pieces.slots(), pieces.corners[max(first - count, 0) :]
            sizes, hidden = measures[first:, None], np.zeros((len(measures), len(totals)))
            means, weighty = pieces.sums[first:, 1::2] / sizes, totals / sizes
            hidden[first:] = search.hidden(cells, slots[first:], corners, means, typical, weighty)
            chosen = np.asarray(hidden.any(axis=1))
            fresh = 2**self._dim * int(chosen.sum())
            if not (cost := int(total(comm, fresh))):
                break
            if cost > spare or depth == _MAX_DEPTH:
                is_lost = are_spikes(hidden, measures, totals, volume) & search.are_continuous
                left = slots[is_lost.any(axis=1)]
                if depth == _MAX_DEPTH:
                    self._refuse(cells, pieces, is_lost[count:].any(axis=1))
                break
            spare -= cost
            pieces = self._with_split(cells, pieces, chosen)
            children = np.repeat(measures[chosen], 2**self._dim) / 2**self._dim
            measures = np.concatenate([measures[~chosen], children])
        if self._is_first_mesh and pieces is before and not self.changes and not cost:
            self._search = None
        self._is_first_mesh = False
        return pieces, left

    def _refuse(self, cells: Cells, pieces: _Pieces, is_lost: Array) -> None:
        """Raise an error if any of the smallest pieces still hides a feature."""
        with collectively(self._comm):
            if is_lost.any():
                cell = pieces.roots[is_lost][0, 0] // (self._cell_dim + 1)
                corners = pieces.corners[is_lost][0] @ cells.vertices[cell]
                point = format_point(corners[:, : self._cell_dim].mean(axis=0))
                raise InputError(
                    f"a source or another datum has a spike near {point} that is narrower than "
                    "1e-12 of the domain, which double precision cannot integrate. Widen it and "
                    "lower it to match, or give a [[source]] at that point."
                )

    def _resolved(self, cells: Cells, pieces: _Pieces, floor: Any) -> tuple[_Pieces, float]:
        """Split until the null rule meets the tolerance, and give the relative error left."""
        comm = self._comm
        spare = _SPARE_PIECES + total(comm, len(pieces.whole))
        for depth in range(_MAX_DEPTH + 1):
            defects, magnitudes = self._totals(pieces.sums)
            scales = defects + magnitudes
            allowed = self._rtol * scales + floor + 1e-300
            # Data that are not finite end the search; the assembled vectors report them.
            if not (defects > allowed).any() or not np.isfinite(scales).all():
                return pieces, 0.0
            excess = (pieces.sums[:, ::2] / allowed).max(axis=1) * total(comm, len(pieces.sums))
            threshold = max(1.0, float((defects / allowed).max()) / 8)
            while (cost := 2**self._dim * total(comm, excess > threshold)) > spare:
                threshold *= 2
            if cost == 0 or depth == _MAX_DEPTH:
                break
            spare -= cost
            pieces = self._with_split(cells, pieces, excess > threshold)
        return pieces, float((defects / (scales + 1e-300)).max())

    def _with_split(self, cells: Cells, pieces: _Pieces, chosen: Array) -> _Pieces:
        """Replace the chosen entities and pieces by their children, which come last."""
        whole, roots, corners, sums = pieces
        of_whole, of_pieces = chosen[: len(whole)], chosen[len(whole) :]
        new_roots, new_corners = self._split(
            np.concatenate([whole[of_whole], roots[of_pieces]]),
            np.concatenate([self._unsplit(of_whole.sum()), corners[of_pieces]]),
        )
        return _Pieces(
            whole[~of_whole],
            np.concatenate([roots[~of_pieces], new_roots]),
            np.concatenate([corners[~of_pieces], new_corners]),
            np.concatenate([sums[~chosen], np.abs(self._measure(cells, new_roots, new_corners))]),
        )

    def _measures(self, cells: Cells, pieces: _Pieces) -> Array:
        parents, facets = np.divmod(pieces.slots(), self._cell_dim + 1)
        vertices = cells.vertices[parents]
        if self._dim < self._cell_dim:
            vertices = simplex.facet_vertices(vertices, facets)
        shares = np.append(np.ones(len(pieces.whole)), np.abs(np.linalg.det(pieces.corners)))
        return simplex.measures(vertices) * shares

    def defect(self, cells: Cells, slots: Array) -> float:
        """Measure the quadrature error on whole entities, in units of the tolerance. Collective."""
        if self._kernel is None:
            return 0.0
        defects, magnitudes = self._totals(np.abs(self._kernel(cells, slots)))
        return float((defects / (self._rtol * magnitudes + 1e-300)).max())

    def _unsplit(self, count: int) -> Array:
        return np.tile(np.eye(self._cell_dim + 1), (count, 1, 1))

    def _presplit(self, roots: Array, depths: Array) -> tuple[Array, Array]:
        corners = self._unsplit(len(roots))
        while (deeper := depths > 0).any():
            new_roots, new_corners = self._split(roots[deeper], corners[deeper])
            roots = np.concatenate([roots[~deeper], new_roots])
            corners = np.concatenate([corners[~deeper], new_corners])
            depths = np.concatenate([depths[~deeper], np.repeat(depths[deeper] - 1, 2**self._dim)])
        return roots, corners

    def _split(self, roots: Array, corners: Array) -> tuple[Array, Array]:
        size = self._cell_dim + 1
        children = _templates(self._cell_dim, self._dim)[roots[:, 0] % size] @ corners[:, None]
        return np.repeat(roots, 2**self._dim, axis=0), children.reshape(-1, size, size)

    def _measure(self, cells: Cells, roots: Array, corners: Array) -> Array:
        assert self._kernel is not None
        batches = Subdivision(roots[:0], roots, corners).on_pieces(self._kernel, cells)
        return np.concatenate([np.empty((0, *self._kernel.shape)), *(sums for *_, sums in batches)])


@functools.cache
def _templates(cell_dim: int, dim: int) -> Array:
    """Tabulate the children's corners, as (local facet, child, corner, weight)."""
    identity = np.eye(cell_dim + 1)
    templates = np.tile(identity, (cell_dim + 1, 2**dim, 1, 1))
    for facet in range(cell_dim + 1):
        places = simplex.facet_corners(cell_dim)[facet] if dim < cell_dim else np.arange(dim + 1)
        for child, text in enumerate(_CHILDREN[dim].split(",")):
            for place, ends in zip(places, text.split(), strict=True):
                templates[facet, child, place] = identity[places[list(map(int, ends))]].mean(axis=0)
    return templates


@functools.cache
def _null_rule(dim: int, order: int) -> Rule:
    """Make a rule that gives zero for all polynomials below the degree `order`.

    The rule is a lopsided blend of the modes of that degree, so that no symmetry of the data
    cancels.
    """
    cell, polynomials = simplex.CELL_TYPES[dim], basix.PolynomialType.legendre
    lattice = basix.create_lattice(
        cell, order, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    points = np.ascontiguousarray(simplex.just_inside(simplex.barycentric(lattice))[:, 1:])
    modes = basix.tabulate_polynomials(polynomials, cell, order, points)
    lower = len(basix.tabulate_polynomials(polynomials, cell, order - 1, points))
    blend = np.where(np.arange(len(modes)) < lower, 0, np.sin(1.0 + np.arange(len(modes)) ** 2))
    weights = np.linalg.solve(modes, blend)
    return points, weights * basix.cell.volume(cell) / np.abs(weights).sum()
