"""Setting a run up: its defaults, its compiled parts, and the move from one mesh to the next."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeGuard

from hpc_asfem.adapt.bisection import Bisection, planned_growth
from hpc_asfem.adapt.choice import Choice
from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.degree import first_degree, most_unknowns, unknowns
from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.reporter import Reporter
from hpc_asfem.adapt.steady import steady_levels
from hpc_asfem.adapt.stepping import Stepping
from hpc_asfem.adapt.stretching import Stretching
from hpc_asfem.adapt.sweep import GoalAdjoint
from hpc_asfem.adapt.transient import check_restart, transient_levels
from hpc_asfem.advance.flow import head_solver
from hpc_asfem.advance.steady import SteadySolver
from hpc_asfem.capacity import Capacity
from hpc_asfem.errors import InputError, ProblemWarning, RunError, warn
from hpc_asfem.estimators.minimiser_goal import MinimiserGoal
from hpc_asfem.estimators.steady import GoalEstimator, SteadyEstimator
from hpc_asfem.estimators.steady_goal import EnrichedGoal
from hpc_asfem.model.model import Model
from hpc_asfem.model.site import computes_flow
from hpc_asfem.model.species import is_coupled
from hpc_asfem.parallel import abort_on_uncaught_exceptions
from hpc_asfem.problem import Problem
from hpc_asfem.settings import AUTO, MAX_DEGREE, Adapt, Method, Solver, refuse_clashes
from hpc_asfem.state.state import State
from hpc_asfem.state.transfer import Transfer

# A steady run that asks for no accuracy sets its quadrature and its ramps for this one, which is
# about what its default limit on the dofs reaches.
_USUAL_ACCURACY = 1e-4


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
    return Run(problem, method or Method(), adapt or Adapt(), solver or Solver()).levels(resume)


class Run:
    """A checked and compiled problem. Every function here is collective.

    Every run has a `model`, a `refiner`, a `transfer` and a `reporter`. A steady one also has a
    `solver` and an `estimator`. One in time has its `stepping`, and an `adjoint` if a goal steers.
    """

    def __init__(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        abort_on_uncaught_exceptions()
        method = method.for_run(adapt, bool(problem.time), problem.goal and problem.goal.accuracy)
        _check_features(problem, method, adapt)
        self._problem, self._method, self._asked = problem, method, adapt
        self._solver_settings = solver
        self.clock, self._capacity = Clock(problem.comm), Capacity(problem.comm)
        self.may_raise_degree = method.degree == AUTO
        #: In time this is asked before each step. If it holds, the steps so far end a window.
        self.should_stop: Callable[[], bool] = lambda: False
        #: In time, the last mesh that was tried for the first steps. More ranks go on from it.
        self.before_first_step: Restart | None = None
        self._compile(starting_degree(problem, method, adapt))

    @property
    def cells(self) -> int:
        """In time, the number of cells of the mesh that the steps are on."""
        return int(self.stepping.cells)

    def _compile(self, degree: int) -> None:
        problem, method = self._problem, replace(self._method, degree=degree)
        adapt = resolved(problem, self._method, self._asked)
        with self.clock.phase("setup"):
            accuracy = _accuracy(problem, adapt)
            self.model = model = Model(
                problem, method, self._solver_settings, accuracy, head_solver
            )
            discrete = model.on(model.given, model.start_time)
            #: The dofs on the given mesh.
            self.dofs = discrete.dofs
            self._capacity.check(self.dofs, "mesh: it", InputError)
            if any(scheme.data.is_unfitted for scheme in model.schemes):
                adapt = resolved(problem, self._method, self._asked.by_l2())
            if problem.time or adapt.accuracy or (problem.goal and problem.goal.accuracy):
                ratio = self.dofs / (len(model.names) * discrete.trial.size)
                adapt = adapt.up_to(self._capacity.most_dofs(model.dim, bool(problem.time), ratio))
            self.adapt, self.refiner, self.transfer = adapt, _refiner(adapt, model), Transfer(model)
            if problem.time:
                self._compile_in_time()
            else:
                self._compile_steady()

    def _compile_steady(self) -> None:
        model, steers = self.model, self.adapt.strategy == "goal"
        self.solver = solver = SteadySolver(model)
        self.reporter = Reporter(model, solver.enriched, self.clock)
        estimators = self.reporter.estimators
        goal: GoalEstimator | None = None
        if model.schemes[0].has_saddle_adjoint:
            goal = MinimiserGoal(model.schemes[0], solver.enriched.species[0].forms, steers)
        elif model.problem.goal:
            goal = EnrichedGoal(model, solver, estimators, steers)
        self.estimator = SteadyEstimator(model, self.adapt, solver, estimators, goal)

    def _compile_in_time(self) -> None:
        self.stepping = stepping = Stepping(
            self.model, self.adapt, self.transfer, self.clock, lambda: self.should_stop()
        )
        self.reporter = stepping.reporter
        if self.adapt.strategy == "goal":
            self.adjoint = GoalAdjoint(stepping)

    def set_degree(self, degree: int) -> None:
        """Compile the problem anew if it has another degree. Its warnings have been given."""
        if degree != self.model.method.p:
            self.before_first_step = None
            with warnings.catch_warnings(action="ignore", category=ProblemWarning):
                self._compile(degree)

    def compile_all(self) -> None:
        """Compile every degree that the run may come to. It can then no longer be run."""
        if self.may_raise_degree and self.adapt.strategy == "l2":
            model = self.model
            cells, most = model.given.cell_map.size_global, most_unknowns(self.adapt, model)
            for degree in range(model.method.p + 1, MAX_DEGREE + 1):
                if unknowns(cells, model.dim, degree) <= most:
                    self.set_degree(degree)

    def refined(self, marks: Marks) -> State:
        """Make the next mesh, and move the state of the marks onto it."""
        with self.clock.phase("refine"):
            plan = self.refiner.plan(marks)
            dofs = marks.dofs * planned_growth(marks.state.grid, plan)
            self._capacity.check(dofs, "the next level", RunError)
            return self.transfer(marks.state, self.refiner(marks, plan))

    def events(self, restart: Restart | None = None) -> Iterator[Level | Restart]:
        """Yield the levels from the given mesh on, or from a restart, and the restarts between.

        The level of a restart is yielded once more if it ends the run under the present settings.
        """
        if restart:
            self.clock.seconds += restart.seconds
            if self.may_raise_degree:
                self.set_degree(restart.state.solution.degree)
        if not self._problem.time:
            return steady_levels(self, restart.level if restart else None)
        if restart:
            check_restart(self, restart)
        return transient_levels(self, restart)

    def levels(self, resume: Level | None = None) -> Iterator[Level]:
        """Yield the levels from the given mesh on, or else those after `resume`."""
        given = resume and (resume.level, resume.time)
        latest = resume.time if resume and resume.is_reported else None

        def is_new_level(event: Level | Restart) -> TypeGuard[Level]:
            nonlocal latest
            if not isinstance(event, Level):
                return False
            if event.time is None:
                return not (event.finished and (event.level, None) == given)
            # A run that repeats its steps does not lead the caller back in time.
            is_new = latest is None or event.time > latest
            latest = event.time if is_new else latest
            return is_new

        # A generator would hold each level, and its memory, while the next is solved.
        return filter(is_new_level, self.events(resume.restart if resume else None))


def resolved(problem: Problem, method: Method, adapt: Adapt) -> Adapt:
    """Fill in the defaults that suit the problem. In time, sensitivities need the goal's passes."""
    dim, goal = problem.tagged_domain.mesh.topology.dim, problem.goal
    if problem.time:
        if goal and (goal.accuracy or len(goal.sensitivities) or adapt.strategy == "goal"):
            return replace(adapt, refinement=adapt.in_time().refinement).for_goal(method, dim)
        return adapt.in_time().resolved(method, dim)
    if computes_flow(problem) or problem.fixed:
        adapt = adapt.by_l2()
    return adapt.for_goal(method, dim) if goal and goal.accuracy else adapt.resolved(method, dim)


def _accuracy(problem: Problem, adapt: Adapt) -> float:
    """The strictest accuracy that is asked for, of u or of the goal."""
    asked = [each for each in (adapt.accuracy, problem.goal and problem.goal.accuracy) if each]
    if problem.time and adapt.strategy == "goal":
        asked.append(Adapt().in_time().accuracy)
    return min(asked, default=_USUAL_ACCURACY)


def starting_degree(problem: Problem, method: Method, adapt: Adapt) -> int:
    """The degree on the given mesh."""
    if method.degree != AUTO:
        return method.p
    topology = problem.tagged_domain.mesh.topology
    sources = [*problem.sources, *(s for each in problem.species.values() for s in each.sources)]
    if topology.dim == 3 and (sources or any(well.to is None for well in problem.wells)):
        return 1  # No degree resolves the 1/r round a point, so a higher one only costs more.
    cells = topology.index_map(topology.dim).size_global
    accuracy = _accuracy(problem, resolved(problem, method, adapt))
    return first_degree(cells, topology.dim, accuracy, adapt.max_dofs)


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
