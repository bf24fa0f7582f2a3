"""u⁺: plain CIP with one degree more, on the same mesh. Its distance from u follows the error."""

from contextlib import closing
from dataclasses import replace

from hpc_asfem.assembly.operators import SquareAssembler
from hpc_asfem.grid import simplex
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.forms import Forms
from hpc_asfem.methods.system import Solution, System, lagrange_space


class RicherSolver:
    """Every function here is collective."""

    def __init__(self, scheme: Discretisation) -> None:
        self._degree = scheme.method.degree + 1
        self.element = element = simplex.lagrange(scheme.data.dim, self._degree)
        forms = Forms(scheme.data, scheme.method, scheme.survey.sigma, element)
        forms.extra_degree = scheme.forms.extra_degree
        self._assembler = SquareAssembler(scheme.comm, scheme.data.domain, forms, scheme.subdivided)
        self._load = scheme.integral(forms.load, [element], subdivided=True)
        self._plan = replace(scheme.plan, stalled=set())

    def __call__(self, system: System) -> Solution:
        stage, grid = system.stage, system.stage.grid
        space = lagrange_space(grid, self._degree)
        load = space.assemble(self._load.chunks(stage.cells, system.regions), grid.dim + 1)
        richer = replace(system, degree=self._degree, trial=space, test=space, load=load, goal=None)
        solver = SquareSolver(grid.comm, self._assembler(richer.layout), self._plan, richer.sites)
        with closing(solver):
            (u,) = solver.solve(load, None)
        return Solution(richer, u, solver.iterations, solver.inner_iterations)
