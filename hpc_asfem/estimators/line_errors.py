"""The errors of the lines of a balance or a budget. Every function here is collective.

The same lines are summed for u, for u⁺ and, in time, for the solution by half steps. Their
differences give the errors, as they do for any other number.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from hpc_asfem.estimators.balance import LINES, Answers, Balance, RateIntegrals, exchanged, gained
from hpc_asfem.estimators.budget import Budget
from hpc_asfem.estimators.calibration import LEAST_ERROR, NUMBER_SAFETY
from hpc_asfem.estimators.numbers import Comparison
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.model import Model
from hpc_asfem.state.state import U


class LineErrors:
    """The errors of the lines in one species' balance and budget."""

    def __init__(self, model: Model, enriched: Forms, index: int, answers: Answers) -> None:
        self._model, self._index, self._answers = model, index, answers
        scheme = model.schemes[index]
        symbols = model.for_enriched | scheme.data.exchanges.zones.enriched
        self.enriched_rates = RateIntegrals(scheme, enriched, symbols)

    def of_balance(self, compared: Comparison, balance: Balance) -> dict[str, Any]:
        """Estimate the errors of a balance, in the shape of `Balance.as_dict`.

        `NumberErrors` gives the errors of its fluxes.
        """
        balances = [balance]
        rates = (self.enriched_rates, self._answers.rates)
        for u, own in zip(compared.companions, rates, strict=False):
            (system,), field = self._model.frozen([compared.system], u), u[self._index]
            balances.append(self._answers.balance(system, field, own(system, field.values)))
        if self._model.span:
            balances = [replace(each, storage=gained(each)) for each in balances]
        errors = _errors(compared, balances, ["storage"], LEAST_ERROR * balance.size)
        unresolved = compared.system.regions["cell"].unresolved * abs(balance.source)
        return errors | {"source": errors["source"] + unresolved}

    def of_budget(
        self, compared: Comparison, companions: Sequence[Budget], budget: Budget
    ) -> dict[str, Any]:
        """Estimate the errors of a budget, in the shape of `Budget.as_dict`.

        The `companions`, of u⁺ and of the half steps, have summed only their rates.
        """
        model, index, budgets = self._model, self._index, [budget]
        systems = [compared.system] * len(model.names)
        own = model.mass_with(systems, u := compared.state.fields[U], index, u[index].values)
        for other, sums in zip(compared.companions, companions, strict=True):
            more = model.mass_with(systems, other, index, other[index].values) - own
            capacity = budget.capacity and budget.capacity + more - gained(sums) + gained(budget)
            budgets.append(replace(sums, stored=budget.stored + more, capacity=capacity))
        keys = ["fluxes", "entered", "left", "capacity", "stored"]
        least = max(LEAST_ERROR, budget.defect) * budget.size
        errors = _errors(compared, budgets, keys, least)
        # The lines add up, so none is further off than the rest together. That matters for a fast
        # reaction, whose rate magnifies what Newton's method leaves.
        lines = {key: errors[key] for key in (*LINES, "capacity", "stored")}
        whole = sum(lines.values()) + sum(exchanged(errors["exchanges"])) + least
        return errors | {key: min(own, max(whole - own, least)) for key, own in lines.items()}


def _errors(
    compared: Comparison, sums: Sequence[Any], keys: Sequence[str], least: float
) -> dict[str, Any]:
    """Estimate the errors of the `LINES`, of the exchanges and of further `keys`.

    The `sums` are those of u, of u⁺ and of the half steps.
    """

    def error(own: Any, *others: Any) -> Any:
        if isinstance(own, Mapping):
            return {key: error(own[key], *(each[key] for each in others)) for key in own}
        differences = zip(compared.weights.tolist(), others, strict=False)
        return max(
            NUMBER_SAFETY * sum(w * abs(each - own) for w, each in differences), least * bool(own)
        )

    keys = [*LINES, "exchanges", *keys]
    return {key: error(*(vars(each)[key] for each in sums)) for key in keys}
