"""u⁺: a solution with one degree more, on the same mesh. Its distance from u follows the error."""

from contextlib import closing
from dataclasses import replace

from hpc_asfem.assembly.operators import SquareAssembler
from hpc_asfem.grid import simplex
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.forms import StreamlineForms
from hpc_asfem.methods.system import Solution, System, lagrange_space
from hpc_asfem.parallel import Array

FILL = {2: 0.6, 3: 0.35}


class RicherSolver:
    """By streamline diffusion, which shares no stabilisation with u. Collective throughout."""

    def __init__(self, scheme: Discretisation) -> None:
        self.degree = scheme.method.degree + 1
        element = simplex.lagrange(scheme.data.dim, self.degree)
        self.forms = forms = StreamlineForms(scheme.data, scheme.method, scheme.survey, element)
        forms.extra_degree = scheme.forms.extra_degree
        self._assembler = SquareAssembler(scheme.comm, scheme.data.domain, forms, scheme.subdivided)
        self._load = scheme.integral(forms.load, [element], subdivided=True)
        self._assemble_load = scheme.assemble_load
        self._plan = replace(scheme.plan, stalled=set(), fill=FILL[scheme.data.dim])

    def __call__(self, system: System, u: Array, rtol: float) -> Solution:
        """Starts from u, given by cell, and reduces its residual by `rtol`."""
        stage, grid = system.stage, system.stage.grid
        space = lagrange_space(grid, self.degree)
        load = self._assemble_load(
            self._load, self.forms.test_element, stage, system.regions, space
        )
        richer = replace(system, degree=self.degree, trial=space, test=space, load=load, goal=None)
        solver = SquareSolver(grid.comm, self._assembler(richer.layout), self._plan, richer.nodes)
        with closing(solver):
            (values,) = solver.solve(load, rtol, richer.nodes.owned_values(u, system.degree))
        return Solution(richer, values, solver.iterations, solver.inner_iterations)
