"""The one driver: advance and estimate on a mesh, then mark, refine and move to the next."""

import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from hpc_asfem.adapt.bisection import Bisection, planned_growth
from hpc_asfem.adapt.choice import Choice
from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.degree import first_degree, most_unknowns, unknowns
from hpc_asfem.adapt.goal_course import GoalCourse
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.steady import SteadyCourse
from hpc_asfem.adapt.stretching import Stretching
from hpc_asfem.adapt.transient import Opening, TimeCourse
from hpc_asfem.advance.integrator import Interrupted
from hpc_asfem.capacity import Capacity
from hpc_asfem.errors import InputError, ProblemWarning, RunError, warn
from hpc_asfem.model.model import Model
from hpc_asfem.model.site import computes_flow
from hpc_asfem.model.species import is_coupled
from hpc_asfem.parallel import abort_on_uncaught_exceptions
from hpc_asfem.problem import Problem
from hpc_asfem.settings import AUTO, MAX_DEGREE, Adapt, Method, Solver, refuse_clashes
from hpc_asfem.state.state import State
from hpc_asfem.state.transfer import Transfer

#: Levels, and then what comes next: a state to advance, the marks for another mesh, or the end.
Leg = Generator[Level, None, State | Marks | None]
_USUAL_ACCURACY = 1e-4  # Of a steady run that asks for none.


class Course(Protocol):
    """How a steady run, or one in time, uses its meshes. Every function here is collective."""

    @property
    def degree(self) -> int:
        """The polynomial degree to use on the next mesh."""

    def start(self) -> State: ...

    def resume(self, level: Level, again: bool) -> Leg:
        """Go on after a stored level.

        If it ends the run under the present settings, `again` yields it once more.
        """

    def advance(self, state: State) -> Leg:
        """Solve for as long as the state's mesh serves, and return what comes next."""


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
    run = Run(problem, method or Method(), adapt or Adapt(), solver or Solver())
    return filter(lambda level: not level.is_repeat, run.levels(resume))


class Run:
    """A checked and compiled problem. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        abort_on_uncaught_exceptions()
        method = method.for_run(adapt, bool(problem.time), problem.goal and problem.goal.accuracy)
        _check_features(problem, method, adapt)
        mesh, self.clock = problem.tagged_domain.mesh, Clock(problem.comm)
        self._problem, self._method, self._solver = problem, method, solver
        dim, self._capacity = mesh.topology.dim, Capacity(problem.comm)
        self._asked = adapt
        self.adapt = adapt = resolved(problem, method, adapt)
        self._accuracy = _accuracy(problem, adapt)
        self._rows: list[Mapping[str, Any]] = []
        #: In time this is asked before each step. If it holds, the steps so far end a window.
        self.should_stop: Callable[[], bool] = lambda: False
        #: The number of cells of the mesh that the run is on.
        self.cells = mesh.topology.index_map(dim).size_global
        self._set_up(starting_degree(problem, method, adapt))

    def _set_up(self, degree: int) -> None:
        problem, adapt, clock = self._problem, self.adapt, self.clock
        method, may_raise_degree = replace(self._method, degree=degree), self._method.degree == AUTO
        with clock.phase("setup"):
            self.model = model = Model(problem, method, self._solver, self._accuracy)
            discrete = model.on(model.given, model.start_time)
            self.dofs = discrete.dofs
            self._capacity.check(self.dofs, "mesh: it", InputError)
            if any(scheme.data.is_unfitted for scheme in model.schemes):
                adapt = resolved(problem, self._method, self._asked.by_l2())
            if problem.time or adapt.accuracy or (problem.goal and problem.goal.accuracy):
                ratio = self.dofs / (len(model.names) * discrete.trial.size)
                adapt = adapt.up_to(self._capacity.most_dofs(model.dim, bool(problem.time), ratio))
            self.adapt = adapt
            self.refiner, self._transfer = _refiner(adapt, model), Transfer(model)
            self.course: Course = (
                (GoalCourse if adapt.strategy == "goal" else TimeCourse)(
                    model,
                    adapt,
                    self.refiner,
                    clock,
                    may_raise_degree,
                    self._transfer,
                    lambda: self.should_stop(),
                )
                if problem.time
                else SteadyCourse(model, adapt, self.refiner, clock, may_raise_degree, self._rows)
            )

    def _take_degree(self, degree: int) -> None:
        if degree != self.model.method.p:
            with warnings.catch_warnings(action="ignore", category=ProblemWarning):  # Given before.
                self._set_up(degree)

    def compile_all(self) -> None:
        """The kernels of every degree that the run may come to. It can then no longer be run."""
        if self._method.degree == AUTO and self.adapt.strategy == "l2":
            model = self.model
            cells, most = model.given.cell_map.size_global, most_unknowns(self.adapt, model)
            for degree in range(model.method.p + 1, MAX_DEGREE + 1):
                if unknowns(cells, model.dim, degree) <= most:
                    self._take_degree(degree)

    def levels(self, resume: Level | None = None, again: bool = False) -> Iterator[Level]:
        """Yield the levels from the given mesh on, or else the levels after `resume`."""
        if resume is None:
            return self._levels(self.course.start)
        self.clock.seconds += resume.seconds
        if self._method.degree == AUTO:
            self._take_degree(resume.state.solution.degree)
        return self._levels(self.course.resume(resume, again))

    @property
    def opening(self) -> Opening | None:
        return self.course.opening if isinstance(self.course, TimeCourse) else None

    def levels_from(self, opening: Opening) -> Iterator[Level]:
        self._take_degree(opening.degree)
        assert isinstance(self.course, TimeCourse)
        return self._levels(partial(self.course.reopen, opening))

    def _levels(self, first: Leg | Callable[[], State]) -> Iterator[Level]:
        try:
            following = first() if callable(first) else (yield from first)
            while following is not None:
                if self.course.degree != self.model.method.p:
                    self._take_degree(self.course.degree)
                    following = self.course.start() if self._problem.time else following
                if isinstance(following, Marks):
                    following = self._refined(following)
                self.cells = following.grid.cell_map.size_global
                following = yield from self.course.advance(following)
        except Interrupted:
            return

    def _refined(self, marks: Marks) -> State:
        with self.clock.phase("refine"):
            plan = self.refiner.plan(marks)
            dofs = marks.dofs * planned_growth(marks.state.grid, plan)
            self._capacity.check(dofs, "the next level", RunError)
            return self._transfer(marks.state, self.refiner(marks, plan))


def resolved(problem: Problem, method: Method, adapt: Adapt) -> Adapt:
    """Fill in the defaults that suit the problem. In time, sensitivities need the goal's passes."""
    dim, goal = problem.tagged_domain.mesh.topology.dim, problem.goal
    if not problem.time:
        adapt = adapt.by_l2() if computes_flow(problem) or problem.fixed else adapt
        return (
            adapt.for_goal(method, dim) if goal and goal.accuracy else adapt.resolved(method, dim)
        )
    if goal and (goal.accuracy or len(goal.sensitivities) or adapt.strategy == "goal"):
        return replace(adapt, refinement=adapt.in_time().refinement).for_goal(method, dim)
    return adapt.in_time().resolved(method, dim)


def _accuracy(problem: Problem, adapt: Adapt) -> float:
    """The strictest that is asked for, of u or of the goal."""
    asked = [each for each in (adapt.accuracy, problem.goal and problem.goal.accuracy) if each]
    if problem.time and adapt.strategy == "goal":
        asked.append(Adapt().in_time().accuracy)
    return min(asked, default=_USUAL_ACCURACY)


def starting_degree(problem: Problem, method: Method, adapt: Adapt) -> int:
    """`adapt` has been resolved."""
    if method.degree != AUTO:
        return method.p
    topology = problem.tagged_domain.mesh.topology
    sources = [*problem.sources, *(s for each in problem.species.values() for s in each.sources)]
    if topology.dim == 3 and (sources or any(well.to is None for well in problem.wells)):
        return 1  # No degree resolves the 1/r round a point, so a higher one only costs more.
    cells = topology.index_map(topology.dim).size_global
    return first_degree(cells, topology.dim, _accuracy(problem, adapt), adapt.max_dofs)


def _refiner(adapt: Adapt, model: Model) -> Refiner:
    if adapt.refinement == AUTO:
        return Choice(adapt, model)
    kind = Stretching if adapt.refinement == "anisotropic" else Bisection
    return kind(adapt, model)


def _check_features(problem: Problem, method: Method, adapt: Adapt) -> None:
    """Refuse the pairs that do not go together."""
    by_goal = problem.goal and (problem.goal.accuracy or adapt.strategy == "goal")
    clashes: dict[str, object] = {
        "method.saturation": method.saturation,
        "adapt.tolerance; give adapt.accuracy": adapt.tolerance
        and not by_goal
        and (problem.time or problem.species),
    }
    stretches = {'adapt.refinement = "anisotropic"': adapt.refinement == "anisotropic"}
    if problem.tagged_domain.flow:
        refuse_clashes("mesh.file: MODFLOW's flow, which only bisection keeps,", stretches)
    if problem.tagged_domain.mesh.topology.dim == 1:
        given = stretches | {
            "mesh.curve": bool(problem.curves),
            "mesh.axisymmetric": problem.axisymmetric,
        }
        refuse_clashes("mesh: a column in 1D", given)
    if problem.goal and problem.goal.when and not problem.time:
        raise InputError("goal.when: the case is steady. Remove the key, or add a [time] table.")
    if problem.time:
        clashes |= {
            'adapt.strategy = "uniform"': adapt.strategy == "uniform",
            'adapt.refinement = "all-edges"': adapt.refinement == "all-edges",
            "adapt.fraction": adapt.fraction,
        }
        refuse_clashes("time: a run in time", clashes)
        # Their u changes with the step's length, which would pass for an error in time.
        named = {'method.name = "dg"': method.name == "dg", "method.norm": not method.is_guarded}
        refuse_clashes("goal: in time, one that steers", named if adapt.strategy == "goal" else {})
    elif is_coupled(problem):
        refuse_clashes(
            "species: a run with them" if problem.species else "equation: a nonlinear term", clashes
        )
    elif problem.guess is not None:
        warn("equation.guess has no effect, because nothing depends on u.")
    if adapt.strategy == "goal" and problem.goal is None:
        raise InputError('adapt.strategy: "goal" needs a goal. Add a [goal] table.')
