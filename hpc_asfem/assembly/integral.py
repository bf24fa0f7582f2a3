"""A form's integrals over the cells, boundary facets and interior facets of any level."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import is_exact, with_degree
from hpc_asfem.assembly.subdivision import Subdivision
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, form_kernel
from hpc_asfem.parallel import Array, Comm

KINDS = ("cell", "boundary", "interior")
#: Integrands, each with its quadrature degree.
Terms = list[tuple[Any, int]]
#: What to integrate over, by kind of entity.
Regions = Mapping[str, Subdivision]


def whole_regions(grid: Grid) -> dict[str, Subdivision]:
    """List this rank's cells and facets, none of them subdivided."""
    slots = (grid.cell_slots(), grid.facets.boundary, grid.facets.interior)
    return dict(zip(KINDS, map(Subdivision.none, slots), strict=True))


def on_facets(weight: Any) -> Any:
    """Average an integrand's weight between the two cells of an interior facet."""
    return weight if isinstance(weight, int) else ufl.avg(weight)


class Integral:
    """An integral gives the element tensors of `terms(kind, *arguments)`.

    There is one argument for each element, and the test function comes first. The kinds in
    `subdivided` are integrated piece by piece, unless their rule is exact.
    """

    def __init__(
        self,
        comm: Comm,
        domain: ufl.Mesh,
        terms: Callable[..., Terms],
        elements: Sequence[Any] = (),
        subdivided: Collection[str] = (),
        weight: Any = 1,
    ) -> None:
        """`weight` multiplies every integrand. Collective."""

        def weighted(kind: str, chosen: Sequence[Any]) -> Terms:
            spaces = [ufl.FunctionSpace(domain, element) for element in chosen]
            arguments = [ufl.Argument(space, number) for number, space in enumerate(spaces)]
            factor = on_facets(weight) if kind == "interior" else weight
            _, extra = with_degree(weight, 1)
            return [(factor * term, rule + extra) for term, rule in terms(kind, *arguments)]

        self._elements, self.kernels, self._piece_kernels = elements, {}, {}
        # On a piece, the cell's basis functions are combinations of the piece's Lagrange ones.
        dim = domain.ufl_coordinate_element().reference_value_shape[0]
        degrees = [element.embedded_superdegree for element in elements]
        full = [
            simplex.lagrange(dim, p) if p else e for p, e in zip(degrees, elements, strict=True)
        ]
        self._are_numbers = degrees == [0]
        for kind in KINDS:
            own = weighted(kind, elements)
            if (kernel := form_kernel(comm, domain, kind, own)) is None:
                continue
            self.kernels[kind] = kernel
            if kind in subdivided and not all(is_exact(*term) for term in own):
                if full != list(elements):
                    kernel = form_kernel(comm, domain, kind, weighted(kind, full)) or kernel
                self._piece_kernels[kind] = kernel

    @property
    def coefficients(self) -> set[Any]:
        """Collect the symbols that the kernels read."""
        return {symbol for kernel in self.kernels.values() for symbol in kernel.coefficients}

    def chunks(
        self, cells: Cells, regions: Regions, kinds: Collection[str] = KINDS
    ) -> Iterator[tuple[Array, Array]]:
        """Yield slots with their element tensors. A subdivided entity comes once for each piece."""
        for kind, kernel in self.kernels.items():
            if kind not in kinds:
                continue
            region = self._region(kind, regions)
            yield from kernel.chunks(cells, region.whole)
            if len(region.roots):
                for roots, corners, tensors in region.on_pieces(self._piece_kernels[kind], cells):
                    yield roots, self._in_cell_basis(tensors, corners)

    def adder(
        self,
        cells: Cells,
        regions: Regions,
        dofs: Array,
        sums: Array,
        kinds: Collection[str] = KINDS,
    ) -> Callable[[], float]:
        """Prepare a function that adds a linear form to `sums`, with the data of the moment.

        The function returns the sum of the magnitudes of the cell terms.
        """
        regions = {kind: self._region(kind, regions) for kind in self.kernels if kind in kinds}
        quick = {k: self.kernels[k].adder(cells, r.whole, dofs, sums) for k, r in regions.items()}
        cut = {k: replace(r, whole=r.whole[:0]) for k, r in regions.items() if len(r.roots)}

        def add() -> float:
            sizes = {kind: each() for kind, each in quick.items()}
            for kind in sorted(cut):
                for slots, vectors in self.chunks(cells, cut, [kind]):
                    np.add.at(sums, dofs[slots[:, 0] // cells.vertices.shape[1]], vectors)
                    sizes[kind] += np.abs(vectors).sum()
            return sizes.get("cell", 0.0)

        return add

    def local_sum(self, cells: Cells, regions: Regions) -> float:
        """Integrate a functional over this rank's entities."""
        return float(sum(values.sum() for _, values in self.chunks(cells, regions)))

    def local_sums(self, cells: Cells, regions: Regions) -> Array:
        """Integrate each component of an element of degree 0 over this rank's entities."""
        sums = (np.ones(len(values)) @ values for _, values in self.chunks(cells, regions))
        return sum(sums, np.zeros(self._elements[0].dim))

    def by_entity(self, kind: str, cells: Cells, regions: Regions) -> Array:
        """Give the integrals on each cell or boundary facet in turn, for an element of degree 0."""
        if kind in self.kernels and not len((region := self._region(kind, regions)).roots):
            order = np.argsort(region.whole[:, 0], kind="stable")
            return self.kernels[kind](cells, region.whole.take(order, axis=0))
        slots = np.sort(regions[kind].joined.whole[:, 0])
        sums = np.zeros((len(slots), self._elements[0].dim))
        for found, numbers in self.chunks(cells, regions, [kind]):
            np.add.at(sums, np.searchsorted(slots, found[:, 0]), numbers)
        return sums

    def by_cell(self, grid: Grid, cells: Cells, regions: Regions) -> Array:
        """Integrate a functional on each owned cell, which gets half of each interior facet's."""
        sums = np.zeros(len(grid.cell_markers))
        chunks = self.chunks(cells, regions)
        if "interior" in self.kernels:
            chunks = chain(chunks, self.kernels["interior"].chunks(cells, grid.facets.borrowed))
        for slots, values in chunks:
            for side in slots.T:
                np.add.at(sums, side // (grid.dim + 1), values / slots.shape[1])
        return sums[: grid.owned]

    def _region(self, kind: str, regions: Regions) -> Subdivision:
        return regions[kind] if kind in self._piece_kernels else regions[kind].joined

    def _in_cell_basis(self, tensors: Array, corners: Array) -> Array:
        """Transform tensors from the Lagrange basis of pieces to the basis of their cells."""
        if self._are_numbers:
            return tensors
        bases = [simplex.basis_on_subcells(element, corners) for element in self._elements]
        if len(bases) == 1:
            tensors = np.einsum("pn,pni->pi", tensors, bases[0])
        elif len(bases) == 2:
            tensors = bases[0].transpose(0, 2, 1) @ tensors @ bases[1]
        return np.ascontiguousarray(tensors)
