"""SOLVE, ESTIMATE, MARK, REFINE."""

from collections.abc import Generator, Iterator, Mapping
from functools import partial
from typing import Any

from hpc_asfem.adapt.bisection import Bisection, planned_growth
from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.recorder import Recorder, add_costs
from hpc_asfem.adapt.refiner import Refiner
from hpc_asfem.adapt.verdict import conclude, next_growth, why_finished
from hpc_asfem.capacity import Capacity
from hpc_asfem.data.species import is_coupled
from hpc_asfem.errors import InputError, RunError, warn
from hpc_asfem.grid.grid import Grid
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.minimisation import Minimisation, UpwindMinimisation
from hpc_asfem.methods.plain_cip import PlainCip
from hpc_asfem.parallel import abort_on_uncaught_exceptions
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Adapt, Method, Solver

_SCHEMES: dict[str, type[Minimisation | PlainCip]] = {
    "bubble": Minimisation,
    "dg": UpwindMinimisation,
    "cip": PlainCip,
}


def solve(
    problem: Problem,
    method: Method | None = None,
    adapt: Adapt | None = None,
    solver: Solver | None = None,
    *,
    resume: Level | None = None,
) -> Iterator[Level]:
    """Check and compile the problem, then solve level after level as the iterator is advanced.

    In time it gives each step. With `resume`, a level of the same problem, it gives the levels
    after that. Collective on the communicator of the problem's mesh.
    """
    return prepare(problem, method or Method(), adapt or Adapt(), solver or Solver()).levels(resume)


def prepare(problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> Any:
    """A `Run`, or its counterpart for time, or for nonlinear terms and species."""
    if problem.time is not None:
        from hpc_asfem.transient.loop import TimeRun

        return TimeRun(problem, method, adapt, solver)
    if is_coupled(problem):
        from hpc_asfem.coupling.loop import CoupledRun

        return CoupledRun(problem, method, adapt, solver)
    return Run(problem, method, adapt, solver)


def make_refiner(adapt: Adapt, scheme: Discretisation) -> Refiner:
    grid, degree = scheme.initial.stage.grid, scheme.method.degree
    if adapt.refinement != "anisotropic":
        return Bisection(adapt, degree, grid.dim, scheme.data.curves.project)
    from hpc_asfem.adapt.stretching import Stretching

    return Stretching(adapt, degree, grid, scheme.data.curves.project)


class Run:
    """A checked and compiled problem. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        abort_on_uncaught_exceptions()
        if problem.time is not None:
            raise InputError("time: this command is for steady cases. Remove the [time] table.")
        if adapt.strategy == "goal" and problem.goal is None:
            raise InputError('adapt.strategy: "goal" needs a goal. Add a [goal] table.')
        if problem.guess is not None and not is_coupled(problem):
            warn("equation.guess has no effect, because nothing depends on u.")
        if adapt.strategy == "goal" and method.name == "cip":
            raise InputError(
                'adapt.strategy: plain CIP has no goal estimate. Use "bubble" or "dg".'
            )
        self.clock = Clock(problem.comm)
        with self.clock.phase("setup"):
            self._compile(problem, method, adapt, solver)
        self.comm = self.scheme.comm
        self._refiner = make_refiner(self.adapt, self.scheme)
        self._capacity = Capacity(self.comm)
        self._capacity.check(self.scheme.dofs(self.scheme.initial), "mesh: it", InputError)
        self._rows: list[Mapping[str, Any]] = []

    def _compile(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        if is_coupled(problem):
            raise InputError("equation: this command is for one linear equation. Use `run`.")
        self._method = _SCHEMES[method.name](problem, method, solver)
        self.scheme: Discretisation = self._method
        #: By species.
        self.schemes: dict[str, Discretisation] = {self.scheme.data.name: self.scheme}
        self.adapt = adapt.resolved(method, self.scheme.data.dim)
        self._recorder: Any = Recorder(problem, self.scheme, self.adapt, self.clock)

    def _system_of(self, level: Level) -> Any:
        return self.scheme.system(level.state.grid)

    def levels(self, resume: Level | None = None, again: bool = False) -> Iterator[Level]:
        """The levels from the given mesh on, or those after `resume`.

        With `again`, a `resume` that is the last level under the present settings is given too.
        """
        if resume is None:
            return self._levels_from(self.scheme.initial.stage.grid, 0)
        self.clock.seconds += resume.seconds
        self._rows = list(resume.history[:-1])
        system = self._system_of(resume)
        self._recorder.inspect(resume, system)
        plan = self._mark(resume, system)
        if resume.finished:
            return iter([resume] * again)
        return self._levels_from(self._refine(resume, plan), resume.level + 1)

    def _levels_from(self, grid: Grid | None, index: int) -> Iterator[Level]:
        while grid is not None:
            grid = yield from self._cycle(grid, index)
            index += 1

    def _cycle(self, grid: Grid, index: int) -> Generator[Level, None, Grid | None]:
        """Yields a level and returns the next mesh. The level is freed as this function ends."""
        level, system = self._estimate(self._solve(grid), index)
        plan = self._mark(level, system)
        add_costs(level, self.clock)
        yield level
        return None if level.finished else self._refine(level, plan)

    def _require_unique(self) -> None:
        if not all(scheme.survey.is_unique for scheme in self.schemes.values()):
            raise RunError(
                "the problem is singular. Add a reaction, or a boundary value that acts."
            )

    def _solve(self, grid: Grid) -> Any:
        self._require_unique()
        with self.clock.phase("assemble"):
            system = self.scheme.system(grid)
            matrices: Any = self._method.assemble(system)
        with self.clock.phase("solve"):
            return self._method.solve(system, matrices)

    def _estimate(self, solution: Any, index: int) -> tuple[Level, Any]:
        return self._recorder.level(index, solution, self._rows), solution.system

    def _mark(self, level: Level, system: Any) -> Any:
        """Decide whether the level is the last; if it is not, plan the next mesh."""
        if self.adapt.accuracy or self.adapt.strategy == "l2" or level.estimate <= level.rounding:
            self._recorder.add_l2(level, system, steers=self.adapt.strategy == "l2")
        level.finished = why_finished(self.adapt, level)
        if level.finished:
            self._conclude(level, system)
            return None
        with self.clock.phase("refine"):
            rows, degree = [*self._rows, level.row()], self.scheme.method.degree
            growth = next_growth(self.adapt, rows, degree, level.state.grid.dim)
            plan = self._refiner.plan(
                level, partial(self._recorder.l2_indicator, level, system), growth
            )
        self._rows.append(level.row())
        return plan

    def _add_last_l2(self, level: Level, system: Any) -> None:
        try:
            self._recorder.add_l2(level, system, steers=False)
        except RunError as error:
            warn(f"the solution is there, but its L2 error could not be estimated: {error}")

    def _conclude(self, level: Level, system: Any) -> None:
        self._add_last_l2(level, system)
        self._recorder.add_last_figures(level, system)
        conclude(self.adapt, level, [*self._rows, level.row()], self.scheme.method.degree)
        self._refiner.conclude(level)

    def _refine(self, level: Level, plan: Any) -> Grid:
        with self.clock.phase("refine"):
            dofs = level.dofs * planned_growth(level, plan)
            self._capacity.check(dofs, "the next level", RunError)
            return self._refiner(level, plan)
