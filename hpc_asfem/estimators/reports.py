"""The numbers that are computed from a solution only when somebody asks for them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpc_asfem.estimators.balance import Balance
from hpc_asfem.estimators.budget import Amounts
from hpc_asfem.estimators.estimate import Estimator
from hpc_asfem.estimators.numbers import Comparison
from hpc_asfem.model.ranges import UNLIMITED, Range
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import State


@dataclass(eq=False)
class Reports:
    """The balance and the integrals of one species, and their errors. All are collective."""

    estimator: Estimator
    system: System
    state: State
    bounds: Range | None
    amounts: Amounts
    comparison: Comparison | None
    """The errors are None without this, as they need u⁺."""

    @cached_property
    def balance(self) -> Balance:
        """The fluxes and what they add up to, for the unbounded u that solves the equation."""
        answers, amounts = self.estimator.answers, self.amounts
        rates = answers.rates(self.system, self.state.unbounded.values)
        storage = amounts.storage, amounts.gross_storage
        bounds = self.bounds or UNLIMITED
        return answers.balance(self.system, self.state.solution, rates, bounds, *storage)

    @cached_property
    def integrals(self) -> dict[str, float]:
        """The values of `Problem.integrals`. A flux is that of the unbounded u."""
        found, scheme, system = {}, self.estimator.scheme, self.system
        for name, functional in scheme.integrals.items():
            u = self.state.unbounded if functional.integrands.is_flux else self.state.solution
            quadrature = functional.integrands.quadrature(system.snapshot)
            vectors = functional.by_cell(system.snapshot)
            value = total(scheme.comm, vectors * u.values[: len(vectors)])
            goal = scheme.problem.integrals[name]
            found[name] = goal.clipped(value + quadrature.offset, self.bounds)
        return found

    def cell_fluxes(self) -> Array:
        """b u - κ∇u in the middle of each owned cell."""
        return self.estimator.answers.flux(self.system, self.state.solution)

    @cached_property
    def flux_errors(self) -> dict[str, float] | None:
        numbers = self.estimator.numbers
        return self.comparison and numbers.fluxes(self.comparison, self.balance.fluxes)

    @cached_property
    def integral_errors(self) -> dict[str, float] | None:
        return self.comparison and self.estimator.numbers.integrals(self.comparison, self.integrals)

    @cached_property
    def well_errors(self) -> dict[str, float] | None:
        return self.comparison and self.estimator.numbers.wells(self.comparison)

    @cached_property
    def balance_errors(self) -> dict[str, Any] | None:
        """The errors of the lines of `balance` besides its fluxes, by their names."""
        return self.comparison and self.estimator.lines.of_balance(self.comparison, self.balance)

    @cached_property
    def budget_errors(self) -> dict[str, Any] | None:
        """The errors of the lines of the budget, by their names."""
        if not (self.comparison and self.amounts.budget and self.amounts.companions):
            return None
        budget, companions = self.amounts.budget, self.amounts.companions
        return self.estimator.lines.of_budget(self.comparison, companions, budget)
