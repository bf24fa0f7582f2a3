"""What has entered, left, reacted and been stored since the start. Collective throughout.

The rates are summed with the stages' own weights, so the budget closes as the equations do.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from hpc_asfem.advance.stepper import Step
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.estimators.balance import (
    LINES,
    ROUNDING,
    Answers,
    RateIntegrals,
    Rates,
    exchanged,
    gained,
)
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.model import Model
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, reduce_array

_SUMS = (*LINES, "capacity")


@dataclass(frozen=True)
class Budget:
    """`stored` is source - reaction + divergence + capacity + exchanges - outflow, to a defect."""

    since: float
    first_mass: float
    fluxes: dict[str, float] = field(default_factory=dict)
    """By facet tag, `left` less `entered`."""
    entered: dict[str, float] = field(default_factory=dict)
    left: dict[str, float] = field(default_factory=dict)
    outflow: float = 0.0
    source: float = 0.0
    reaction: float = 0.0
    divergence: float = 0.0
    capacity: float = 0.0
    """What a capacity that changes in time has added to the mass."""
    stored: float = 0.0
    """The change of mass."""
    exchanges: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def size(self) -> float:
        """What the defect is relative to."""
        terms = [getattr(self, key) for key in (*_SUMS, "stored")] + [*exchanged(self.exchanges)]
        terms += [*self.entered.values(), *self.left.values(), ROUNDING**0.5 * self.first_mass]
        return float(max(map(abs, terms)))

    @property
    def defect(self) -> float:
        return abs(gained(self) + self.capacity - self.stored) / (self.size or 1)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {
            "storage": self.stored - self.capacity,
            "defect": self.defect,
            "size": self.size,
        }

    def after(self, sums: Array, answers: Answers, grid: Grid, mass: float) -> "Budget":
        """Give the budget after one more step, whose sums come from the `Ledger`."""
        names, _ = answers.tags(grid)
        totals, entering, leaving, lines = np.split(sums, len(_SUMS) + len(names) * np.arange(3))
        new = _added(vars(self), _SUMS, totals)
        new["entered"] = entered = _added(self.entered, names, entering)
        new["left"] = left = _added(self.left, names, leaving)
        new["fluxes"] = {name: left[name] - entered[name] for name in names}
        new["exchanges"] = {
            name: _added(self.exchanges.get(name, {}), ways, ways.values())
            for name, ways in answers.by_exchange(lines).items()
        }
        return replace(self, stored=mass - self.first_mass, **new)


def _added(known: Mapping[str, Any], names: Iterable[str], more: Iterable[float]) -> dict[str, Any]:
    """Add some numbers to the sums of these names, which start at zero."""
    return {name: known.get(name, 0) + float(x) for name, x in zip(names, more, strict=True)}


@dataclass(frozen=True)
class Amounts:
    """How much there is of one species at one time, and how fast that changes."""

    mass: float = 0.0
    storage: float = 0.0
    """∫ ∂m/∂t."""
    gross_storage: float = 0.0
    """∫ |∂m/∂t|, which counts gains and losses alike."""
    budget: Budget | None = None
    companions: Sequence[Budget] = ()
    """The budgets of u⁺ and of the solution by half steps."""


class Ledger:
    """Keeps the budgets of one kind of solution."""

    def __init__(
        self,
        model: Model,
        answers: Sequence[Answers],
        rates: Sequence[RateIntegrals] | None = None,
    ) -> None:
        """A companion of u comes with its own `rates`, and only those are summed."""
        self._model, self._answers = model, answers
        self._rates = rates or [each.rates for each in answers]
        self._has_changing_capacity = model.capacity_varies and not rates

    def observe(self, operator: Operator, step: Step) -> list[Array]:
        """Sum this rank's rates over a step, for each species."""
        weights, times, values = self._samples(operator, step)
        samples = [
            (self._model.frozen(operator.discrete.at(time), u), u)
            for time, u in zip(times, map(operator.fields, values), strict=True)
        ]
        found, storages = [], np.zeros(len(step.u))
        if self._has_changing_capacity:
            storages = self._storages(operator, step)
        for index, (answers, rates) in enumerate(zip(self._answers, self._rates, strict=True)):
            by_sample = [rates(systems[index], u[index].values) for systems, u in samples]
            parts = zip(*by_sample, strict=True)
            summed = Rates(*(np.einsum("i,ijk", weights, each) for each in parts))
            _, members = answers.tags(operator.grid)
            by_sign = [members @ np.maximum(sign * summed.outflows, 0) for sign in (-1, 1)]
            lines = [*summed.lines, -storages[index], *by_sign, summed.exchanges.ravel()]
            found.append(np.hstack(lines))
        return found

    def _samples(self, operator: Operator, step: Step) -> tuple[Any, Any, Any]:
        """List the weights, times and values of a step's quadrature.

        Where the rates are affine in u, its mean will do.
        """
        times = [stage.time for stage in step.stages]
        data = [operator.discrete.at(time) for time in times]
        is_affine = all(
            each.is_affine or not each.load_derivatives for each in operator.equations.species
        )
        if is_affine and all(each is data[0] for each in data):
            return [step.length], times[-1:], [np.tensordot(SDIRK4.a[-1], step.values[1:], 1)]
        return step.length * SDIRK4.a[-1], times, step.values[1:]

    @staticmethod
    def _storages(operator: Operator, step: Step) -> Array:
        sums = np.zeros(len(step.u))
        for weight, stage, u in zip(SDIRK4.a[-1], step.stages, step.values[1:], strict=True):
            gain = operator.as_functional(operator.amounts(u, stage.time) - stage.past, stage.time)
            sums += step.length * weight * stage.shift * operator.test.split(gain)[-1].sum(axis=1)
        return sums

    def after(
        self,
        budgets: Sequence[Budget],
        observed: Sequence[Sequence[Array]],
        grid: Grid,
        masses: Sequence[float],
    ) -> list[Budget]:
        found = []
        for index, (budget, mass) in enumerate(zip(budgets, masses, strict=True)):
            sums = reduce_array(grid.comm, np.sum([each[index] for each in observed], axis=0))
            if self._has_changing_capacity:
                sums[_SUMS.index("capacity")] += mass - budget.first_mass - budget.stored
            found.append(budget.after(sums, self._answers[index], grid, mass))
        return found
