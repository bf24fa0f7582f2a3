"""The sums of a run in time: its budgets and its goal. Every function here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.advance.integrator import Reached, TimeScheme
from hpc_asfem.advance.stepper import Step
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.estimators.balance import ROUNDING
from hpc_asfem.estimators.budget import Budget, Ledger
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.evolution import RICHARDSON
from hpc_asfem.estimators.goal import WEIGHT_OF_DIFFERENCE
from hpc_asfem.estimators.line_errors import LineErrors
from hpc_asfem.estimators.numbers import NumberErrors, Seen
from hpc_asfem.model.system import System
from hpc_asfem.operators.goal import goal_value, reported
from hpc_asfem.operators.operator import Operator
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U

_KINDS = (U, RICHER, TIME_ERROR)


@dataclass
class Sums:
    """Since the start. A checkpoint has them."""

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


class GoalErrors(NamedTuple):
    value: float
    space: float
    time: float
    quadrature: float


class GoalInTime:
    def __init__(self, scheme: TimeScheme, steers: bool) -> None:
        """A goal that `steers` the run is taken of u⁺, and corrected by the half steps."""
        self._model = model = scheme.model
        self._steers = steers
        assert model.problem.goal is not None
        self._goal, self.is_total = model.problem.goal, model.problem.goal.when == "total"
        self._own, self.richer = (
            goal_value(scheme.equations),
            goal_value(scheme.richer, steers),
        )

    def observe(self, kind: str, operator: Operator, step: Step) -> tuple[str, float]:
        """An `Observer`, which gives the step's part of the total."""
        value = self.richer if kind == RICHER else self._own
        values = self.at_stages(value, operator, step) if self.is_total else 0 * SDIRK4.c
        return kind, step.length * float(SDIRK4.a[-1] @ values)

    @staticmethod
    def at_stages(value: Any, operator: Operator, step: Step) -> Any:
        pairs = zip(step.stages, step.values[1:], strict=True)
        return np.array(
            [value(operator.discrete.exactly_at(s.time), operator.fields(u)) for s, u in pairs]
        )

    @staticmethod
    def add(sums: Sums, observed: Sequence[tuple[str, float]]) -> None:
        for kind, part in observed:
            sums.goals[_KINDS.index(kind)] += part

    def __call__(self, sums: Sums, state: State, systems: Sequence[System]) -> GoalErrors:
        """Give the goal and its errors as if the run ended with this state."""
        (own, richer, halved), fields = sums.goals, state.fields
        value = own
        if not self.is_total:
            pairs = zip(fields[U], fields[TIME_ERROR], strict=True)
            halved = self._own(systems, [u._replace(values=u.values - e.values) for u, e in pairs])
            value = own = self._own(systems, fields[U])
            if (shown := reported(self._goal, state)) is not fields[U]:
                value = self._own(systems, shown)
            richer = self.richer(systems, fields[RICHER])
        quadrature = systems[self._model.goal_index].goal_quadrature
        cut = abs(value) * (quadrature.error if quadrature else 0)
        space, time = abs(richer - value), RICHARDSON * abs(halved - own)
        if self._steers:
            corrected = richer + halved - own
            return GoalErrors(corrected, WEIGHT_OF_DIFFERENCE * space, time, cut)
        return GoalErrors(value, WEIGHT_OF_DIFFERENCE * space, WEIGHT_OF_DIFFERENCE * time, cut)


class Accounts:
    def __init__(
        self,
        scheme: TimeScheme,
        estimators: Sequence[Estimator],
        errors: Sequence[NumberErrors],
        lines: Sequence[LineErrors],
        goal_steers: bool,
    ) -> None:
        self._model = model = scheme.model
        self._errors, answers = errors, [each.answers for each in estimators]
        self._ledgers = {
            U: Ledger(model, answers),
            RICHER: Ledger(model, answers, [each.richer_rates for each in lines]),
            TIME_ERROR: Ledger(model, answers, [each.rates for each in answers]),
        }
        self.goal = GoalInTime(scheme, goal_steers) if model.problem.goal else None
        self._goal_steers = goal_steers

    def observe(self, kind: str, operator: Operator, step: Step) -> tuple[str, Any, Any]:
        """An `Observer`."""
        rates = self._ledgers[kind].observe(operator, step)
        return kind, rates, self.goal and self.goal.observe(kind, operator, step)

    def open(self, sums: Sums, state: State, systems: Sequence[System]) -> list[dict[str, Any]]:
        """Begin the budgets with this state. Gives each species' figures."""
        assert state.time is not None
        sums.budgets = [Budget(state.time, mass) for mass in self._masses(state, systems)]
        sums.companions = [sums.budgets, sums.budgets]
        return [{"mass": each.first_mass, "budget": each} for each in sums.budgets]

    def add(
        self, sums: Sums, reached: Reached, systems: Sequence[System], estimates: Sequence[Estimate]
    ) -> None:
        """A step, whose state is within its bounds. The estimates get its figures."""
        state, masses = reached.state, self._masses(reached.state, systems)
        sums.budgets, *sums.companions = (
            self._ledgers[kind].after(
                budgets,
                [rates for of, rates, _ in reached.observed if of == kind],
                state.grid,
                masses,
            )
            for kind, budgets in zip(_KINDS, [sums.budgets, *sums.companions], strict=False)
        )
        least = ROUNDING * np.abs(masses) / reached.length
        sums.gross_storages = np.maximum(reached.gross_storages, least).tolist()
        for index, estimate in enumerate(estimates):
            estimate.figures |= self.figures(sums, index)
            estimate.figures |= {"mass": masses[index], "storage": float(reached.storages[index])}
        if self.goal:
            self.goal.add(sums, [each for *_, each in reached.observed])
            value, *errors = self.goal(sums, state, systems)
            error, index = sum(errors), self._model.goal_index
            if not (self._goal_steers or self.goal.is_total):
                seen = Seen(systems[index], state, estimates[index].pollution)
                error = max(error, self._errors[index].of_goal(seen, value))
            estimates[0].figures |= {"goal": value, "goal_estimate": error}

    @staticmethod
    def figures(sums: Sums, index: int) -> dict[str, Any]:
        if not sums.gross_storages:
            return {}
        return {
            "budget": sums.budgets[index],
            "gross_storage": sums.gross_storages[index],
            "companions": [each[index] for each in sums.companions],
        }

    def _masses(self, state: State, systems: Sequence[System]) -> list[float]:
        return [
            self._model.mass_with(systems, state.fields[U], i, state.of(i).solution.values)
            for i in range(len(systems))
        ]
