"""The errors of a steady solution: in the method's norm, in L², and in the goal.

Lists are by species. Every function here is collective.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from hpc_asfem.advance.growth import Growth, rightmost
from hpc_asfem.advance.implicit import Counts
from hpc_asfem.advance.steady import SteadySolver
from hpc_asfem.errors import warn
from hpc_asfem.estimators.baselines import Baselines
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.figures import GoalResult, Row
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import Solution, System
from hpc_asfem.parallel import Array, largest, total
from hpc_asfem.settings import Adapt
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import ENRICHED, State, U

# u⁺ is solved to these shares of the residual that u has. What is left depends on the partition, so
# it must be far smaller where u⁺ marks the cells than where it only gives a figure.
_TO_STEER, _TO_REPORT = 1e-7, 1e-5
# A mode that grows at less than this share of the bound on its rate cannot be told from a neutral
# one.
_NEUTRAL = 1e-4


@dataclass
class SteadyResult:
    """A solution on one mesh, and what has been found of its errors so far."""

    state: State
    systems: Sequence[System]
    estimates: list[Estimate]
    counts: Counts
    solutions: Sequence[Solution] = ()
    """These are lost on a resumed level."""
    enriched: Sequence[Solution] = ()
    """u⁺, once it has been solved for."""
    goal: GoalResult = field(default_factory=GoalResult)

    @property
    def with_enriched(self) -> State:
        """The state with u⁺ if there is one, which neither the next mesh nor a checkpoint needs."""
        enriched = [Field(each.on_cells, each.system.degree) for each in self.enriched]
        return self.state.including(ENRICHED, enriched) if enriched else self.state


class GoalEstimator:
    """Gives the goal of a result, and sets the result's marking if the goal steers the run."""

    #: The goal's gradient, if the adjoint of u⁺ is needed.
    gradient: Callable[..., Array] | None = None
    #: Whether every level needs u⁺.
    needs_enriched = True

    def __call__(self, result: SteadyResult, rows: Sequence[Row]) -> GoalResult:
        """`rows` are those of the levels before."""
        raise NotImplementedError


class SteadyEstimator:
    """Estimates the errors of the solutions of one model."""

    def __init__(
        self,
        model: Model,
        adapt: Adapt,
        solver: SteadySolver,
        estimators: Sequence[Estimator],
        goal: GoalEstimator | None,
    ) -> None:
        self._model, self._adapt, self._solver = model, adapt, solver
        self._estimators, self._goal, self._baselines = estimators, goal, Baselines(model, adapt)
        self._growth = Growth(solver.equations) if model.is_coupled else None
        self._check_boundary(model.given_systems)

    def needs_enriched(self, result: SteadyResult) -> bool:
        """Whether a level needs u⁺ even if it is not the last.

        A resumed level has lost the minimiser's adjoint, so that goal has no use for u⁺ there.
        """
        goal = self._goal
        for_goal = goal and goal.needs_enriched and (result.solutions or goal.gradient)
        return bool(self._adapt.accuracy or self._adapt.strategy == "l2" or for_goal)

    def _check_boundary(self, systems: Sequence[System]) -> None:
        for estimator, system in zip(self._estimators, systems, strict=True):
            estimator.bounds.check_boundary(system)

    def __call__(
        self, solutions: Sequence[Solution], counts: Counts, rows: Sequence[Row]
    ) -> SteadyResult:
        """Bring the solutions within any given bounds, and estimate all that needs no u⁺."""
        model, systems = self._model, [each.system for each in solutions]
        self._check_boundary(systems)
        fields = {U: [Field(each.on_cells, each.system.degree) for each in solutions]}
        state = within_given_bounds(
            model, State(systems[0].grid, None, model.names, fields), systems
        )
        estimates = [e.energy(solutions[i], state.of(i)) for i, e in enumerate(self._estimators)]
        result = SteadyResult(state, systems, estimates, counts, solutions)
        if self._goal and not self.needs_enriched(result):
            result.goal = self._goal(result, rows)
        return result

    def add_enriched(self, result: SteadyResult, rows: Sequence[Row]) -> None:
        """Solve for u⁺, and add the L² estimate and the goal's error."""
        model, state = self._model, result.state
        gradient = self._goal.gradient if self._goal else None
        rtol = _TO_STEER if gradient or self._adapt.strategy == "l2" else _TO_REPORT
        result.enriched = self._solver.solve_enriched(state, rtol, gradient)
        for index, bounds in enumerate(model.bounds.kept(result.systems)):
            estimator, estimate = self._estimators[index], result.estimates[index]
            part, enriched = state.of(index), result.enriched[index]
            baseline = self._baselines.steady(index, result.systems, part.solution)
            estimate.l2 = l2 = estimator.l2(part, enriched.system, enriched.on_cells, baseline)
            estimate.pollution = l2.pollution
            estimate.errors = l2.added_to(estimate.errors, l2.relative, model.accuracy)
            if bounds and not total(model.comm, estimate.too_coarse):
                estimator.bounds.check_solution(
                    bounds, result.systems[index], part, l2.unbounded, self._adapt.accuracy
                )
        if self._goal:
            result.goal = self._goal(result, rows)

    def l2_indicators(self, result: SteadyResult) -> Iterator[Array]:
        """Yield each species' indicator for the L² error: from u⁺ if the strategy pays for that."""
        for index, estimate in enumerate(result.estimates):
            l2, system = self._estimators[index].l2, result.systems[index]
            if self._adapt.strategy != "l2" or estimate.l2 is None:
                yield l2.rough_indicator(system, result.state.of(index).solution.values)
            elif self._model.is_coupled and self._solver.equations.minimises:
                yield l2.by_residual(system.snapshot, estimate.l2.surplus, estimate.squares)
            else:
                yield estimate.l2.surplus

    def check_last(self, result: SteadyResult) -> None:
        """Warn of a coefficient that has turned negative, and of a solution that is unstable."""
        for estimator, system in zip(self._estimators, result.systems, strict=True):
            estimator.signs.check(system.snapshot)
        if not self._growth:
            return
        for group, bounds in self._growth.bounds(result.systems).items():
            if (neutral := _NEUTRAL * largest(self._model.comm, bounds)) > 0:
                operator = self._solver.operator(result.state)
                u = operator.owned(result.state.fields[U])
                rate, error = rightmost(operator, group, u, None, bounds, neutral)
                if rate.real > max(error, neutral):
                    warn(
                        f"the steady solution is unstable: a disturbance of "
                        f"{self._model.names[group[0]]} grows at the rate {rate.real:.3g}, so it "
                        "would not be observed if all capacities are 1. Try another "
                        "equation.guess, or run in [time] to see where it goes."
                    )
