"""The matrices of the minimiser, by hand-written kernels wherever those apply."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.cells import CellAssembler
from hpc_asfem.assembly.integral import Integral, Terms, whole_regions
from hpc_asfem.assembly.jumps import JumpAssembler
from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.assembly.terms import Layout, TransportForms
from hpc_asfem.parallel import Array, Comm


@dataclass(frozen=True)
class SaddleMatrices:
    """g and a, and what `SaddleAssembler.squares` needs."""

    gram: BlockMatrix
    operator: BlockMatrix
    cell_grams: Array | None


class SaddleAssembler:
    """g on the test space, and a from the trial space to it. Every function here is collective."""

    def __init__(
        self, comm: Comm, domain: ufl.Mesh, forms: TransportForms, subdivided: Collection[str]
    ) -> None:
        test, trial = forms.test_element, forms.trial_element
        cell_terms, jump_terms = forms.cell_terms(), forms.jump_terms()
        self._cells = cell_terms and CellAssembler(comm, domain, cell_terms, test, trial.dim)
        self._jumps = jump_terms and JumpAssembler(comm, domain, jump_terms, test, trial.dim)
        # With bubbles, a has the interior term of g.
        self._shares_jumps = test.dim > trial.dim
        by_hand = {"interior": self._jumps, "cell": self._cells}

        def gram(kind: str, v: Any, u: Any) -> Terms:
            return [] if by_hand.get(kind) else forms.gram(kind, v, u)

        def operator(kind: str, v: Any, u: Any) -> Terms:
            if kind == "interior" and self._shares_jumps:
                return []
            is_given = kind == "cell" and self._cells and kind not in subdivided
            return [] if is_given else forms.trial_operator(kind, v, u)

        def norm(kind: str) -> Terms:
            return [] if self._cells and kind == "cell" else forms.gram(kind, *[self._function] * 2)

        self._function = ufl.Coefficient(ufl.FunctionSpace(domain, test))
        self._gram = Integral(comm, domain, gram, [test, test], weight=forms.weight)
        self._operator = Integral(comm, domain, operator, [test, trial], subdivided, forms.weight)
        self._norm = Integral(comm, domain, norm, weight=forms.weight)
        self.is_across_facets = self._shares_jumps or "interior" in self._operator.kernels

    def __call__(self, layout: Layout, patterns: Patterns, across: bool) -> SaddleMatrices:
        """Assemble the matrices of the saddle point.

        `across` leaves room in a for terms across facets.
        """
        cells, whole = layout.cells, whole_regions(layout.grid)
        gram = BlockMatrix(patterns, layout.test, layout.test, symmetric=True)
        gram.add(self._gram.chunks(cells, whole, ["interior"]))
        if self._jumps:
            self._jumps.add(gram, layout)
        operator = BlockMatrix(patterns, layout.test, layout.trial, across_facets=across)
        if self._shares_jumps:
            operator.values = {(row, 0): gram.values[row, 1].copy() for row in (0, 1)}
        gram.add(self._gram.chunks(cells, whole, ["cell", "boundary"]))
        regions, cell_grams = dict(layout.regions), None
        if self._cells:
            cell_grams = self._cells.add(gram, operator, layout)
            regions["cell"] = replace(regions["cell"], whole=regions["cell"].whole[:0])
        operator.add(self._operator.chunks(cells, regions))
        return SaddleMatrices(gram, operator, cell_grams)

    def squares(self, layout: Layout, cell_grams: Array | None, values: Array) -> Array:
        """g(v, v) on each owned cell, for v given as (cells, basis functions)."""
        cells = layout.cells.including({self._function: values})
        squares = self._norm.by_cell(layout.grid, cells, whole_regions(layout.grid))
        if self._cells and cell_grams is not None:
            squares += self._cells.squares(cell_grams, values)
        return np.maximum(squares, 0)
