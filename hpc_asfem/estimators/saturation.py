"""The CIP solution θ_h in the enriched space, which the saturation assumption compares with."""

from contextlib import closing

from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.grid.grid import Field
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.methods.minimisation import Minimisation
from hpc_asfem.methods.system import System


class EnrichedSolver:
    """Solves a(θ, v) = l(v) with θ and v both in the test space, by MUMPS."""

    def __init__(self, scheme: Minimisation) -> None:
        """Collective."""
        self._scheme = scheme
        element = scheme.forms.test_element
        self._operator = scheme.integral(scheme.forms.operator, [element, element], subdivided=True)

    def __call__(self, system: System) -> Field:
        """Collective."""
        scheme, stage = self._scheme, system.stage
        operator = BlockMatrix(Patterns(stage.grid), system.test, system.test)
        operator.add(self._operator.chunks(stage.cells, system.regions))
        solver = SquareSolver(scheme.comm, operator.release(), None, system.nodes)
        with closing(solver):
            values = system.test.on_cells(solver.solve(system.load, None))
        return Field(
            scheme.in_lagrange_basis(values, scheme.forms.test_degree), scheme.forms.test_degree
        )
