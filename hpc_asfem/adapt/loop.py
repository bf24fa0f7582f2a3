"""SOLVE, ESTIMATE, MARK, REFINE."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.marking import mark
from hpc_asfem.adapt.recorder import Recorder
from hpc_asfem.capacity import Capacity
from hpc_asfem.errors import InputError, RunError, warn
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.refinement import refine
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.minimisation import Minimisation, UpwindMinimisation
from hpc_asfem.methods.plain_cip import PlainCip
from hpc_asfem.methods.system import Solution
from hpc_asfem.parallel import Array, abort_on_uncaught_exceptions, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Adapt, Method, Solver

_SCHEMES: dict[str, type[Discretisation]] = {
    "bubble": Minimisation,
    "dg": UpwindMinimisation,
    "cip": PlainCip,
}
_SMALLEST_CELL = 1e-9  # Of the size of its coordinates; below that, rounding spoils the geometry.
_ROUNDING = 1e-11


def solve(
    problem: Problem,
    method: Method | None = None,
    adapt: Adapt | None = None,
    solver: Solver | None = None,
    *,
    resume: Level | None = None,
) -> Iterator[Level]:
    """Check and compile the problem, then solve level after level as the iterator is advanced.

    With `resume`, a level of the same problem, the iterator gives the levels after it.
    Collective on the communicator of the problem's mesh.
    """
    return Run(problem, method or Method(), adapt or Adapt(), solver or Solver()).levels(resume)


class Run:
    """A checked and compiled problem. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        abort_on_uncaught_exceptions()
        if adapt.strategy == "goal" and problem.goal is None:
            raise InputError('adapt.strategy: "goal" needs a goal. Add a [goal] table.')
        if adapt.strategy == "goal" and method.name == "cip":
            raise InputError(
                'adapt.strategy: plain CIP has no goal estimate. Use "bubble" or "dg".'
            )
        self.clock = Clock(problem.comm)
        with self.clock.phase("setup"):
            self.scheme = _SCHEMES[method.name](problem, method, solver)
        self.comm = self.scheme.comm
        self.adapt = adapt.resolved(method, self.scheme.data.dim)
        self._recorder = Recorder(problem, self.scheme, adapt.strategy == "goal", self.clock)
        self._capacity = Capacity(self.comm)
        self._capacity.check(self.scheme.dofs(self.scheme.initial), "mesh: it", InputError)
        self._warned_of_resolution = False

    def levels(self, resume: Level | None = None) -> Iterator[Level]:
        """The levels from the given mesh on, or those after `resume`."""
        if resume is None:
            return self._levels_from(self.scheme.initial.stage.grid, 0)
        self.clock.seconds += resume.seconds
        grid = None if self.why_finished(resume) else self._refine(resume, self._mark(resume))
        return self._levels_from(grid, resume.level + 1)

    def _levels_from(self, grid: Grid | None, index: int) -> Iterator[Level]:
        while grid is not None:
            grid = yield from self._cycle(grid, index)
            index += 1

    def _cycle(self, grid: Grid, index: int) -> Generator[Level, None, Grid | None]:
        """Yields a level and returns the next mesh. The level is freed as this function ends."""
        level = self._estimate(self._solve(grid), index)
        yield level
        return None if level.finished else self._refine(level, self._mark(level))

    def _solve(self, grid: Grid) -> Solution:
        with self.clock.phase("assemble"):
            system = self.scheme.system(grid)
            matrices = self.scheme.assemble(system)
        with self.clock.phase("solve"):
            return self.scheme.solve(system, matrices)

    def _estimate(self, solution: Solution, index: int) -> Level:
        level = self._recorder.level(index, solution)
        level.finished = self.why_finished(level)
        return level

    def _refine(self, level: Level, marked: Array) -> Grid:
        with self.clock.phase("refine"):
            grid = level.state.grid
            bisect = self.adapt.refinement == "longest-edge"
            growth = 1 + total(self.comm, marked) * (1 if bisect else 2**grid.dim - 1) / level.cells
            self._capacity.check(level.dofs * growth, "the next level", RunError)
            return refine(grid, marked, bisect)

    def _mark(self, level: Level) -> Array:
        grid, indicators = level.state.grid, level.state.marking
        if self.adapt.strategy == "uniform":
            return np.ones(grid.owned, bool)
        reach = np.abs(grid.bounds).max()
        edges = grid.vertices[: grid.owned, 1] - grid.vertices[: grid.owned, 0]
        too_small = np.einsum("ij,ij->i", edges, edges) < (_SMALLEST_CELL * reach) ** 2
        if total(self.comm, too_small) and not self._warned_of_resolution:
            self._warned_of_resolution = True
            warn(
                "some cells have reached the limit of double precision and are refined no further. "
                "The data are singular there, as where a boundary value jumps under diffusion."
            )
        assert self.adapt.fraction is not None
        return mark(self.comm, np.where(too_small, 0, indicators), self.adapt.fraction)

    def why_finished(self, level: Level) -> str | None:
        """The stopping rule that the level meets, if any."""
        adapt = self.adapt
        estimate = level.goal_estimate if adapt.strategy == "goal" else level.estimate
        assert estimate is not None
        if estimate < adapt.tolerance:
            return "tolerance"
        if level.dofs >= adapt.max_dofs:
            return "max_dofs"
        if level.level + 1 >= adapt.max_levels:
            return "max_levels"
        scale = max(-level.u_min, level.u_max) * math.sqrt(self.scheme.survey.sigma * level.volume)
        exact = level.estimate <= _ROUNDING * scale or estimate == 0
        return "exact" if exact and adapt.strategy != "uniform" else None
