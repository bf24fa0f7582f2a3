"""The CIP solution θ_h in the test space, which the saturation assumption compares with."""

from contextlib import closing
from itertools import chain

import numpy as np

from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.grid.grid import Field
from hpc_asfem.linalg.petsc import Owner, split_like
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.system import System


class ThetaSolver:
    """Solves a(θ, v) = l(v) with θ and v both in the test space, by MUMPS."""

    def __init__(self, scheme: Discretisation) -> None:
        """Collective."""
        self._scheme, element = scheme, scheme.forms.test_element
        self._operator = scheme.integral(scheme.forms.operator, [element, element], subdivided=True)
        self._load = scheme.integral(scheme.forms.load, [element], subdivided=True)

    def __call__(self, system: System) -> Field:
        """Collective."""
        scheme, forms, snapshot = self._scheme, self._scheme.forms, system.snapshot
        operator = BlockMatrix(Patterns(snapshot.grid), system.test, system.test)
        operator.add(self._operator.chunks(snapshot.cells, system.regions))
        points = scheme.data.point_sources.load(snapshot.point_sources, forms.test_element, None)
        chunks = chain(self._load.chunks(snapshot.cells, system.regions), points)
        load = system.test.assemble(chunks, snapshot.grid.dim + 1)
        with closing(Owner(scheme.comm)) as work:
            blocks, places = operator.release(), range(len(system.test.blocks))
            matrix = work.merged([[work.own(blocks[i, j]) for j in places] for i in places])
            solver = work.own(SquareSolver(scheme.comm, matrix, None, system.nodes))
            theta = split_like(solver.solve(np.concatenate(load), None), load)
        values = scheme.in_lagrange_basis(system.test.on_cells(theta), forms.test_degree)
        return Field(values, forms.test_degree)
