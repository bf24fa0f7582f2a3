"""The one driver: advance and estimate on a mesh, then mark, refine and move to the next."""

from collections.abc import Callable, Generator, Iterator
from typing import Protocol

from hpc_asfem.adapt.bisection import Bisection, planned_growth
from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.steady import SteadyCourse
from hpc_asfem.adapt.transient import TimeCourse
from hpc_asfem.advance.integrator import Interrupted
from hpc_asfem.capacity import Capacity
from hpc_asfem.errors import InputError, RunError, warn
from hpc_asfem.model.model import Model
from hpc_asfem.model.species import is_coupled
from hpc_asfem.parallel import abort_on_uncaught_exceptions
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Adapt, Method, Solver, refuse_clashes
from hpc_asfem.state.state import State
from hpc_asfem.state.transfer import Transfer

#: Levels, and then what comes next: a state to advance, the marks for another mesh, or the end.
Leg = Generator[Level, None, State | Marks | None]
_USUAL_ACCURACY = 1e-4  # Of a steady run that asks for none.


class Course(Protocol):
    """How a steady run, or one in time, uses its meshes. Every function here is collective."""

    def start(self) -> State: ...

    def resume(self, level: Level, again: bool) -> Leg:
        """With `again`, a level that ends the run under the present settings is given once more."""

    def advance(self, state: State) -> Leg:
        """As far as the state's mesh serves."""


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
        _check_features(problem, method, adapt)
        self.clock, dim = Clock(problem.comm), problem.tagged_domain.mesh.topology.dim
        self.adapt = adapt = (adapt.in_time() if problem.time else adapt).resolved(method, dim)
        with self.clock.phase("setup"):
            self.model = model = Model(problem, method, solver, adapt.accuracy or _USUAL_ACCURACY)
            self._capacity = Capacity(model.comm)
            self.dofs = model.on(model.given, model.start_time).dofs
            self._capacity.check(self.dofs, "mesh: it", InputError)
            self._refiner, self._transfer = _refiner(adapt, model), Transfer(model)
            self.course: Course = (
                TimeCourse(model, adapt, self._refiner, self._transfer, self.clock)
                if problem.time
                else SteadyCourse(model, adapt, self._refiner, self.clock)
            )

    def stop_when(self, should_stop: Callable[[], bool]) -> None:
        """In time this is asked before each step. If it holds, the steps so far end a window."""
        if isinstance(self.course, TimeCourse):
            self.course.scheme.should_stop = should_stop

    def levels(self, resume: Level | None = None, again: bool = False) -> Iterator[Level]:
        """Those from the given mesh on, or those after `resume`."""
        self.clock.seconds += resume.seconds if resume else 0
        return self._levels(self.course.resume(resume, again) if resume else None)

    def _levels(self, resumed: Leg | None) -> Iterator[Level]:
        try:
            following = (yield from resumed) if resumed else self.course.start()
            while following is not None:
                if isinstance(following, Marks):
                    following = self._refined(following)
                following = yield from self.course.advance(following)
        except Interrupted:
            return

    def _refined(self, marks: Marks) -> State:
        with self.clock.phase("refine"):
            plan = self._refiner.plan(marks)
            dofs = marks.dofs * planned_growth(marks.state.grid, plan)
            self._capacity.check(dofs, "the next level", RunError)
            return self._transfer(marks.state, self._refiner(marks, plan))


def _refiner(adapt: Adapt, model: Model) -> Refiner:
    arguments = (adapt, model.method.degree, model.given, model.schemes[0].data.curves.project)
    if adapt.refinement != "anisotropic":
        return Bisection(*arguments)
    from hpc_asfem.adapt.stretching import Stretching  # SciPy is slow to import.

    return Stretching(*arguments)


def _check_features(problem: Problem, method: Method, adapt: Adapt) -> None:
    """Refuse the pairs that do not go together."""
    clashes = {
        "[goal]; report it as an [[output.integral]]": problem.goal,
        "method.saturation": method.saturation,
        "adapt.tolerance; give adapt.accuracy": adapt.tolerance
        and (problem.time or problem.species),
    }
    if problem.time:
        clashes |= {
            f'adapt.strategy = "{adapt.strategy}"': adapt.strategy in ("goal", "uniform"),
            'adapt.refinement = "all-edges"': adapt.refinement == "all-edges",
            "adapt.fraction": adapt.fraction,
        }
        refuse_clashes("time: a run in time", clashes)
    elif is_coupled(problem):
        refuse_clashes(
            "species: a run with them" if problem.species else "equation: a nonlinear term", clashes
        )
    elif problem.guess is not None:
        warn("equation.guess has no effect, because nothing depends on u.")
    if adapt.strategy == "goal" and problem.goal is None:
        raise InputError('adapt.strategy: "goal" needs a goal. Add a [goal] table.')
    if adapt.strategy == "goal" and method.name == "cip":
        raise InputError('adapt.strategy: plain CIP has no goal estimate. Use "bubble" or "dg".')
