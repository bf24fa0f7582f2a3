"""The matrices of the minimiser, whose jump terms have a hand-written kernel."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.integral import Integral, Terms, whole_regions
from hpc_asfem.assembly.jumps import JumpAssembler
from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.assembly.terms import Layout, TransportForms
from hpc_asfem.parallel import Array, Comm


@dataclass(frozen=True)
class SaddleMatrices:
    """The matrices of the inner product g and of the operator a."""

    gram: BlockMatrix
    operator: BlockMatrix


class SaddleAssembler:
    """Builds g on the test space, and a from the trial space to the test space.

    Every function here is collective.
    """

    def __init__(
        self, comm: Comm, domain: ufl.Mesh, forms: TransportForms, subdivided: Collection[str]
    ) -> None:
        test, trial = forms.test_element, forms.trial_element
        jump_terms = forms.jump_terms()
        self._jumps = jump_terms and JumpAssembler(comm, domain, jump_terms, test, trial.dim)
        # With bubbles, a has the interior term of g.
        self._shares_jumps = test.dim > trial.dim

        def gram(kind: str, v: Any, u: Any) -> Terms:
            return [] if kind == "interior" and self._jumps else forms.gram(kind, v, u)

        def operator(kind: str, v: Any, u: Any) -> Terms:
            if kind == "interior" and self._shares_jumps:
                return []
            return forms.trial_operator(kind, v, u)

        def norm(kind: str) -> Terms:
            return forms.gram(kind, self._function, self._function)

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
        operator.add(self._operator.chunks(cells, layout.regions))
        return SaddleMatrices(gram, operator)

    def squares(self, layout: Layout, values: Array) -> Array:
        """Compute g(v, v) on each owned cell, for v given as (cells, basis functions)."""
        cells = layout.cells.including({self._function: values})
        return np.maximum(self._norm.by_cell(layout.grid, cells, whole_regions(layout.grid)), 0)
