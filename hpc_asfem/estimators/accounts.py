"""The sums of a run in time: its budgets and its goal. Every function here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.advance.integrator import Reached, TimeScheme
from hpc_asfem.advance.stepper import Step
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.estimators.balance import ROUNDING
from hpc_asfem.estimators.budget import Amounts, Budget, Ledger
from hpc_asfem.estimators.calibration import RICHARDSON, WEIGHT_OF_DIFFERENCE
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.figures import GoalResult
from hpc_asfem.estimators.numbers import Comparison
from hpc_asfem.model.system import System
from hpc_asfem.operators.goal import goal_value, reported
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U

_KINDS = (U, ENRICHED, TIME_ERROR)


@dataclass
class Sums:
    """What has been summed since the start. Lists are by species, and a checkpoint has them."""

    budgets: list[Budget] = field(default_factory=list)
    goals: list[float] = field(default_factory=lambda: [0.0] * len(_KINDS))
    """∫ q dt of u, of u⁺ and of the solution by half steps."""
    gross_storages: list[float] = field(default_factory=list)
    """∫ |∂m/∂t| in the last step, which counts gains and losses alike."""
    companions: list[list[Budget]] = field(default_factory=list)
    """The budgets of u⁺ and of the solution by half steps. Older checkpoints lack them."""

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Sums":
        kinds = [stored.get("budgets", ()), *stored.get("companions", ())]
        budgets, *companions = ([Budget(**each) for each in kind] for kind in kinds)
        return replace(cls(**stored), budgets=budgets, companions=companions)

    def amounts(self, index: int, mass: float, storage: float) -> Amounts:
        """One species' amounts after the last step. Older checkpoints have no budgets."""
        if not self.gross_storages:
            return Amounts(mass, storage)
        companions = [each[index] for each in self.companions]
        return Amounts(mass, storage, self.gross_storages[index], self.budgets[index], companions)


class Observation(NamedTuple):
    """What one Runge–Kutta step of one kind of solution adds to the sums."""

    kind: str
    goal: float
    rates: Sequence[Array] = ()


class GoalErrors(NamedTuple):
    """A goal in time, and the parts of its error."""

    value: float
    space: float
    time: float
    quadrature: float


class GoalInTime:
    """The goal at the end of a run, or its integral over the run."""

    def __init__(self, scheme: TimeScheme, steers: bool) -> None:
        """A goal that `steers` the run is taken of u⁺, and corrected by the half steps."""
        self._model = model = scheme.model
        assert model.problem.goal is not None
        self._goal, self.steers = model.problem.goal, steers
        self.is_total = self._goal.when == "total"
        self._own = goal_value(model, scheme.equations)
        self.enriched = goal_value(model, scheme.enriched, steers)

    def observe(self, kind: str, operator: Operator, step: Step) -> Observation:
        """An `Observer`, which gives the step's part of the total."""
        if not self.is_total:
            return Observation(kind, 0.0)
        values = self.at_stages(self.enriched if kind == ENRICHED else self._own, operator, step)
        return Observation(kind, step.length * float(SDIRK4.a[-1] @ values))

    @staticmethod
    def at_stages(value: Any, operator: Operator, step: Step) -> Any:
        """Evaluate a function of the systems and the fields at each stage of a step."""
        pairs = zip(step.stages, step.values[1:], strict=True)
        return np.array(
            [value(operator.discrete.exactly_at(s.time), operator.fields(u)) for s, u in pairs]
        )

    @staticmethod
    def add(sums: Sums, observed: Sequence[Observation]) -> None:
        for each in observed:
            sums.goals[_KINDS.index(each.kind)] += each.goal

    def __call__(self, sums: Sums, state: State, systems: Sequence[System]) -> GoalErrors:
        """Give the goal and its errors as if the run ended with this state."""
        own, enriched, halved = sums.goals
        value = own
        if not self.is_total:
            halved = self._own(systems, state.by_half_steps())
            value = own = self._own(systems, state.fields[U])
            if (shown := reported(self._goal, state)) is not state.fields[U]:
                value = self._own(systems, shown)
            enriched = self.enriched(systems, state.fields[ENRICHED])
        cut = abs(value) * systems[self._model.goal_index].goal_cut
        space, time = WEIGHT_OF_DIFFERENCE * abs(enriched - value), RICHARDSON * abs(halved - own)
        if self.steers:
            return GoalErrors(enriched + halved - own, space, time, cut)
        return GoalErrors(value, space, WEIGHT_OF_DIFFERENCE * time, cut)


class Accounts:
    """Adds each step to the budgets of all three solutions, and to the goal."""

    def __init__(
        self, scheme: TimeScheme, estimators: Sequence[Estimator], goal_steers: bool
    ) -> None:
        self._model = model = scheme.model
        self._estimators, answers = estimators, [each.answers for each in estimators]
        self._ledgers = {
            U: Ledger(model, answers),
            ENRICHED: Ledger(model, answers, [each.lines.enriched_rates for each in estimators]),
            TIME_ERROR: Ledger(model, answers, [each.rates for each in answers]),
        }
        self.goal = GoalInTime(scheme, goal_steers) if model.problem.goal else None

    def observe(self, kind: str, operator: Operator, step: Step) -> Observation:
        """An `Observer`."""
        goal = self.goal.observe(kind, operator, step).goal if self.goal else 0.0
        return Observation(kind, goal, self._ledgers[kind].observe(operator, step))

    def open(self, sums: Sums, state: State, systems: Sequence[System]) -> list[Amounts]:
        """Begin the budgets with this state."""
        assert state.time is not None
        sums.budgets = [Budget(state.time, mass) for mass in self._masses(state, systems)]
        sums.companions = [sums.budgets, sums.budgets]
        return [Amounts(each.first_mass, budget=each) for each in sums.budgets]

    def add(
        self, sums: Sums, reached: Reached, systems: Sequence[System], estimates: Sequence[Estimate]
    ) -> GoalResult:
        """Add a step, give the estimates their amounts, and return the goal so far."""
        state, masses = reached.state, self._masses(reached.state, systems)
        sums.budgets, *sums.companions = (
            self._ledgers[kind].after(
                budgets,
                [each.rates for each in reached.observed if each.kind == kind],
                state.grid,
                masses,
            )
            for kind, budgets in zip(_KINDS, [sums.budgets, *sums.companions], strict=False)
        )
        least = ROUNDING * np.abs(masses) / reached.length
        sums.gross_storages = np.maximum(reached.gross_storages, least).tolist()
        for index, estimate in enumerate(estimates):
            estimate.amounts = sums.amounts(index, masses[index], float(reached.storages[index]))
        if not self.goal:
            return GoalResult()
        self.goal.add(sums, reached.observed)
        value, *errors = self.goal(sums, state, systems)
        error, index = sum(errors), self._model.goal_index
        if not (self.goal.steers or self.goal.is_total):
            comparison = Comparison(systems[index], state, estimates[index].pollution)
            error = max(error, self._estimators[index].numbers.of_goal(comparison, value))
        return GoalResult(goal=value, goal_estimate=error)

    def _masses(self, state: State, systems: Sequence[System]) -> list[float]:
        return [
            self._model.mass_with(systems, state.fields[U], i, state.of(i).solution.values)
            for i in range(len(systems))
        ]
