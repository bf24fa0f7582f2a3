"""The constants by which the goal's derivatives are wanted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from hpc_asfem.errors import InputError
from hpc_asfem.model.expressions import has_unknown, symbols_in
from hpc_asfem.model.keys import general_key
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.problem import Goal

_REPORTED_ONLY = ("equation.exact", "output.")


class Seam(ufl.classes.GT):
    """A seam is a comparison that chooses between two formulas of one smooth function."""


class Parameters:
    """The parameters are the entries of one vector symbol, by which forms are differentiated."""

    def __init__(self, goal: Goal | None, view: Callable[[Any], Any]) -> None:
        given: Any = goal.sensitivities if goal else ()
        if isinstance(given, list | tuple):
            given = {str(place): each for place, each in enumerate(given)}
        if not isinstance(given, Mapping) or not all(
            isinstance(each, ufl.Constant) and hasattr(each, "value") for each in given.values()
        ):
            raise InputError(
                "goal.sensitivities: give dolfinx.fem.Constants, by name or in a list."
            )
        if len(set(given.values())) < len(given):
            raise InputError("goal.sensitivities: one constant is there twice. Remove one.")
        #: The name of each entry. The entries of a vector are named as in "b[0]".
        self.names = [
            f"{name}{list(index) or ''}"
            for name, each in given.items()
            for index in np.ndindex(each.ufl_shape)
        ]
        self.values = np.array([x for each in given.values() for x in np.ravel(each.value)], float)
        self._names = {each: name for name, each in given.items()}
        self._unused, self._view = list(given), view
        self.symbol: Any = view(self.values) if self.names else ()
        entries = (self.symbol[index] for index in range(len(self.names)))
        #: What takes each constant's place.
        self.stand_ins = {each: _tensor(entries, each.ufl_shape) for each in given.values()}

    def __len__(self) -> int:
        return len(self.names)

    def are_in(self, expression: Any) -> bool:
        """Tell whether a bound expression holds any of the parameters."""
        return bool(self) and self.symbol in symbols_in(expression)

    def slopes(self, expressions: Sequence[Any], chosen: Any = slice(None)) -> list[Any]:
        """Differentiate bound expressions by each of the `chosen` parameters in turn."""
        units = map(self._view, np.eye(len(self))[chosen])
        return [derivative(each, self.symbol, unit) for unit in units for each in expressions]

    def hidden_by_zeros(self, data: Sequence[Any]) -> list[Any]:
        """Differentiate data by the parameters that are zero, whose shapes the data do not show."""
        return self.slopes(data, self.values == 0)

    def check(self, key: str, expression: Any) -> None:
        """Refuse a use whose derivative would be lost."""
        if general_key(key).startswith(_REPORTED_ONLY) or not (found := self._in(expression)):
            return
        self._unused = [name for name in self._unused if name not in found]
        if key.startswith("mesh."):
            _refuse(found[0], f"it shapes the mesh, in {key}")
        if general_key(key).startswith("equation.capacity") and has_unknown(expression):
            _refuse(found[0], f"it is in {key}, which depends on u", "Give the amount as `storage`")
        for condition in extract_type(expression, ufl.classes.BinaryCondition):
            is_smooth = isinstance(condition, Seam) or has_unknown(condition)
            is_comparison = not isinstance(condition.ufl_operands[0], ufl.classes.Condition)
            if is_comparison and not is_smooth and (found := self._in(condition)):
                cure = "Write that with min, max or tanh, or take the difference of two runs"
                _refuse(found[0], f"it moves a jump, in a comparison in {key}", cure)

    def refuse_in(self, expression: Any, reason: str) -> None:
        """Refuse a parameter that stands in this bound expression, for the given reason."""
        if self.are_in(expression):
            entries = extract_type(expression, ufl.classes.Indexed)
            used = [int(e.ufl_operands[1][0]) for e in entries if e.ufl_operands[0] is self.symbol]
            _refuse(self.names[min(used, default=0)], reason)

    def check_all_used(self) -> None:
        if self._unused:
            reason = "neither the equation nor the goal uses it"
            _refuse(self._unused[0], reason, "Remove it from the list")

    def _in(self, expression: Any) -> list[str]:
        constants = extract_type(expression, ufl.Constant) if self else ()
        return [name for each, name in self._names.items() if each in constants]


def _tensor(entries: Any, shape: tuple[int, ...]) -> Any:
    if not shape:
        return next(entries)
    return ufl.as_tensor([_tensor(entries, shape[1:]) for _ in range(shape[0])])


def _refuse(name: str, reason: str, cure: str = "Take the difference of two runs") -> None:
    raise InputError(f"goal.sensitivities: there is no derivative by {name}, as {reason}. {cure}.")
