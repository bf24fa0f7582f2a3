"""What has entered, left, reacted and been stored since the start. Collective throughout.

The rates are summed with the stages' own weights, so the budget closes as the equations do.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from hpc_asfem.advance.stepper import Step
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.estimators.balance import ROUNDING, Answers, RateIntegrals, exchanged, gained
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.model import Model
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, reduce_array

_SUMS = ("outflow", "source", "reaction", "divergence", "capacity")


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
        totals, *by_tag, lines = np.split(sums, len(_SUMS) + len(names) * np.arange(3))
        exchanges = {
            name: {way: self.exchanges.get(name, {}).get(way, 0) + new[way] for way in new}
            for name, new in answers.by_exchange(lines).items()
        }
        entered, left = (
            {
                name: known.get(name, 0) + more
                for name, more in zip(names, new.tolist(), strict=True)
            }
            for known, new in zip((self.entered, self.left), by_tag, strict=True)
        )
        fluxes = {name: left[name] - entered[name] for name in names}
        rest = {k: getattr(self, k) + more for k, more in zip(_SUMS, totals.tolist(), strict=True)}
        stored = mass - self.first_mass
        by_place = {"fluxes": fluxes, "entered": entered, "left": left, "exchanges": exchanges}
        return replace(self, stored=stored, **by_place, **rest)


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
        everyone = [scheme.data for scheme in model.schemes]
        capacities = [d.capacity if d.stored is None else d.stored for d in everyone]
        changes = model.binder.holds_time(*capacities, everyone[0].weight)
        self._has_changing_capacity = changes and not rates

    def observe(self, operator: Operator, step: Step) -> list[Array]:
        """Sum this rank's rates over a step, for each species."""
        model, discrete = self._model, operator.discrete
        found: list[Array] = []
        samples = [
            (weight, model.frozen(discrete.at(time), u := operator.fields(values)), u)
            for weight, time, values in self._samples(operator, step)
        ]
        for index, answers in enumerate(self._answers):
            facets, cells, lines = np.zeros((1, 3)), np.zeros(3), np.zeros((1, 3))
            for weight, systems, u in samples:
                rates = self._rates[index](systems[index], u[index].values)
                facets, cells = facets + weight * rates.facets, cells + weight * rates.cells.sum(0)
                lines = lines + weight * rates.exchanges
            outflows, (_, members) = facets[:, 0] + facets[:, 1], answers.tags(operator.grid)
            sums = [outflows.sum(), *cells[:2], facets[:, 2].sum() - cells[2], 0]
            by_sign = [members @ np.maximum(sign * outflows, 0) for sign in (-1, 1)]
            found.append(np.concatenate([sums, *by_sign, lines.ravel()]))
        if self._has_changing_capacity:
            for sums_of, stored in zip(found, self._storages(operator, step), strict=True):
                sums_of[_SUMS.index("capacity")] = -stored
        return found

    def _samples(self, operator: Operator, step: Step) -> list[tuple[float, float | None, Array]]:
        """List the weights, times and values of a step's quadrature.

        Where the rates are affine in u, its mean will do.
        """
        weights, times = step.length * SDIRK4.a[-1], [stage.time for stage in step.stages]
        data = [operator.discrete.at(time) for time in times]
        is_affine = all(
            each.is_affine or not each.load_derivatives for each in operator.equations.species
        )
        if is_affine and all(each is data[0] for each in data):
            return [(step.length, times[-1], np.tensordot(SDIRK4.a[-1], step.values[1:], 1))]
        return list(zip(weights.tolist(), times, step.values[1:], strict=True))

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
