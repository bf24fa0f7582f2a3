"""How to solve: the `[method]`, `[adapt]` and `[solver]` tables of a case file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from hpc_asfem.errors import InputError, suggest

# The work on a cell goes with the square of its number of nodes, which bounds the useful degree.
# Bubbles of degree 8 leave room above the highest degree, for which the paper's k = p + 2 is 7.
MAX_DEGREE, MAX_BUBBLE_DEGREE = 5, 8
AUTO, NO_BOUNDS = "auto", "none"
# Marking can seize on one singular point and add only a few cells. If each level has a tenth more
# cells than the last, all levels together have at most eleven times the cells of the final one.
LEAST_GROWTH = 1.1
#: A steady level of this size takes a few seconds. A run without an accuracy ends with it.
USUAL_DOFS = 200_000
# A forecast from the last levels can be off by a few times, but hardly by this much.
_OUT_OF_REACH = 10
#: The keys of a goal that a reported integral lacks.
GOAL_ONLY = ("at", "species", "when", "accuracy", "sensitivities")


def check_choice(key: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise InputError(f"{key}: {value!r} is not known. {suggest(value, choices)}")


def check_flag(key: str, value: object) -> None:
    """Refuse a value that is not true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{key}: got {value!r}. Give true or false, without quotes.")


def refuse_clashes(feature: str, clashes: Mapping[str, object]) -> None:
    """`feature` starts the message, and does not go with any of `clashes` that is true."""
    for other, does_clash in clashes.items():
        if does_clash:
            raise InputError(f"{feature} does not go with {other}. Remove one of them.")


def checked_number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite number from `low` to `high`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and -1e300 < value < 1e300):
        raise InputError(f"{key}: {value!r} is not a finite number. Give one, without quotes.")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{key}: {value!r} is out of range. It must be {allowed}.")
    return float(value)


def checked_integer(key: str, value: object, low: int, high: float = math.inf) -> int:
    """`value` as a whole number from `low` to `high`; 1e6 counts as one."""
    number = checked_number(key, value, low, high)
    if not number.is_integer():
        raise InputError(f"{key}: {value!r} has a fraction. Give a whole number.")
    return int(number)


def check_accuracy(key: str, value: object) -> None:
    """Refuse a value that is not a relative error."""
    if checked_number(key, value, 0) >= 1:
        raise InputError(f"{key}: {value!r} is no relative error. For 1 %, give 0.01.")


def checked_bounds(key: str, bounds: object) -> tuple[float, float] | str | None:
    """The least and the greatest value, of which one may be infinite; "none" if both are."""
    if bounds is None or (isinstance(bounds, str) and bounds == NO_BOUNDS):
        return bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(
            f'{key}: got {bounds!r:.60}. Give two numbers, as [0, 1] or [0, inf], or "none".'
        )
    low, high = (
        float(end) if end in (-math.inf, math.inf) else checked_number(key, end) for end in bounds
    )
    if not low < high:
        raise InputError(f"{key}: {low:g} is not below {high:g}. Give the lower bound first.")
    return NO_BOUNDS if (low, high) == (-math.inf, math.inf) else (low, high)


class _Unnamed(str):
    """The name of a method or a strategy that the user has left to the run."""


class _Default(int):
    """A degree or a limit that the user has left to the run."""


@dataclass(frozen=True)
class Method:
    """The discretisation."""

    name: str = _Unnamed("bubble")
    degree: int | str = _Default(1)
    """Or "auto", which is the default in a run that aims at an accuracy."""
    bubble_degree: int | None = None
    norm: str = "weighted"
    saturation: bool = False
    bounds: tuple[float, float] | str | None = None
    """Two numbers, or "none". By default, the range that the data prove."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", checked_bounds("method.bounds", self.bounds))
        check_choice("method.name", self.name, ("bubble", "dg", "cip"))
        check_choice("method.norm", self.norm, ("weighted", "streamline", "cip"))
        if isinstance(self.degree, str):
            if self.degree != AUTO:
                raise InputError(
                    f'method.degree: got {self.degree!r:.60}. Give "auto", or a number from 1 to '
                    f"{MAX_DEGREE} without quotes."
                )
            refuse_clashes('method.degree: "auto"', {"method.bubble_degree": self.bubble_degree})
        elif not isinstance(self.degree, _Default):
            degree = checked_integer("method.degree", self.degree, 1, MAX_DEGREE)
            object.__setattr__(self, "degree", degree)
        check_flag("method.saturation", self.saturation)
        if self.saturation and self.name == "cip":
            raise InputError(
                'method.saturation: plain CIP has no test space. Use "bubble" or "dg".'
            )
        if self.bubble_degree is not None:
            k = checked_integer("method.bubble_degree", self.bubble_degree, 1, MAX_BUBBLE_DEGREE)
            object.__setattr__(self, "bubble_degree", k)

    @property
    def p(self) -> int:
        """The degree, once it is chosen."""
        assert isinstance(self.degree, int)
        return self.degree

    @property
    def is_guarded(self) -> bool:
        """Whether the run has the safeguards that the published methods lack; see method.md."""
        return self.norm == "weighted"

    @property
    def given_bounds(self) -> tuple[float, float] | None:
        """The bounds, if the user has given numbers."""
        return self.bounds if isinstance(self.bounds, tuple) else None

    @property
    def keeps_proved_range(self) -> bool:
        """Whether u is limited to the range that the data prove. The published methods are not."""
        return self.bounds is None and self.is_guarded

    @property
    def is_named(self) -> bool:
        """Whether the user has named a method, or set what only the minimiser has."""
        return not (isinstance(self.name, _Unnamed) and self.is_guarded and not self.saturation)

    def bubble_degree_in(self, dim: int) -> int:
        """The degree k on a mesh of this dimension."""
        lowest = max(self.p, dim) + 1
        if self.bubble_degree is None:
            return lowest
        if self.bubble_degree < lowest:
            raise InputError(
                f"method.bubble_degree: {self.bubble_degree} adds no bubbles to degree "
                f"{self.degree} in {dim}D. Use at least {lowest}, or leave the key out."
            )
        return self.bubble_degree

    def for_run(self, adapt: "Adapt", in_time: bool, goal_accuracy: object) -> "Method":
        """The same settings, with "auto" for the default degree if the run has an accuracy.

        A run in time has one even if none is given, unless it must keep to the given mesh.
        """
        has_accuracy = adapt.accuracy or goal_accuracy or (in_time and adapt.max_levels > 1)
        is_free = isinstance(self.degree, _Default) and self.bubble_degree is None
        return replace(self, degree=AUTO) if has_accuracy and is_free else self

    def resolved(self, dim: int) -> "Method":
        """The same settings with the default filled in."""
        if self.degree == AUTO:
            return self
        return replace(self, bubble_degree=self.bubble_degree_in(dim))


@dataclass(frozen=True)
class Adapt:
    """What to refine and when to stop."""

    strategy: str | None = None
    """By default "l2" with `accuracy`, and "energy" without."""
    fraction: float | None = None
    tolerance: float = 0.0
    max_dofs: int = _Default(USUAL_DOFS)
    """In a run that aims at an accuracy, the default is what the memory allows."""
    max_levels: int = 100
    refinement: str | None = None
    accuracy: float = 0.0
    growth: float | None = None
    baseline: float | Mapping[str, float] | None = None
    """`accuracy` is relative to u less this. By default, the undisturbed state."""

    def __post_init__(self) -> None:
        if isinstance(self.baseline, Mapping):
            for value in self.baseline.values():
                checked_number("adapt.baseline", value)
        elif self.baseline is not None:
            checked_number("adapt.baseline", self.baseline)
        check_accuracy("adapt.accuracy", self.accuracy)
        if self.strategy is None:
            object.__setattr__(self, "strategy", _Unnamed("l2" if self.accuracy else "energy"))
        check_choice("adapt.strategy", self.strategy, ("energy", "l2", "goal", "uniform"))
        if self.growth is not None:
            checked_number("adapt.growth", self.growth, 1, 2)
        if self.refinement is not None:
            choices = ("longest-edge", "all-edges", "anisotropic", AUTO)
            check_choice("adapt.refinement", self.refinement, choices)
        if self.fraction is not None:
            checked_number("adapt.fraction", self.fraction, 1e-12, 1)
        checked_number("adapt.tolerance", self.tolerance, 0)
        for key in ("max_dofs", "max_levels"):
            if not isinstance(limit := getattr(self, key), _Default):
                object.__setattr__(self, key, checked_integer(f"adapt.{key}", limit, 1))

    @property
    def is_limit_given(self) -> bool:
        """Whether the user has set `max_dofs`."""
        return not isinstance(self.max_dofs, _Default)

    def up_to(self, dofs: float) -> "Adapt":
        """The same settings with this default for `max_dofs`, to two digits."""
        limit = _Default(max(float(f"{dofs:.2g}"), 1))
        return self if self.is_limit_given else replace(self, max_dofs=limit)

    def is_out_of_reach(self, dofs: int, needed: Callable[[], float]) -> bool:
        """Whether to give up at this size, as far more dofs are `needed` than the memory allows."""
        may_give_up = not self.is_limit_given and dofs >= USUAL_DOFS
        return may_give_up and needed() > _OUT_OF_REACH * self.max_dofs

    def resolved(self, method: Method, dim: int) -> "Adapt":
        """The same settings with the defaults filled in."""
        if self.refinement == "anisotropic":
            refuse_clashes('adapt.refinement: "anisotropic"', self.against_stretching(method))
            return self
        fraction = self.fraction or {"goal": 0.2, "l2": None}.get(str(self.strategy), 0.5)
        refinement = self.refinement or self.bisection(method, dim)
        growth = self.growth or (LEAST_GROWTH if method.is_guarded else 1)
        return replace(self, fraction=fraction, refinement=refinement, growth=growth)

    def by_l2(self) -> "Adapt":
        """Make "l2" the default strategy, for a problem whose whole error only u⁺ can see."""
        is_default = isinstance(self.strategy, _Unnamed)
        return replace(self, strategy=_Unnamed("l2")) if is_default else self

    def for_goal(self, method: Method, dim: int) -> "Adapt":
        """`resolved` for a goal with an accuracy, which it approaches as the "l2" strategy does."""
        if self.strategy == "uniform":
            return self.resolved(method, dim)
        is_other = self.strategy != "goal" and not isinstance(self.strategy, _Unnamed)
        refuse_clashes("goal.accuracy: it", {f'adapt.strategy = "{self.strategy}"': is_other})
        return replace(replace(self, strategy="l2").resolved(method, dim), strategy="goal")

    def baselines(self, names: Sequence[str]) -> list[float | None]:
        """List the given baseline of each species, with None where there is none."""
        if not isinstance(self.baseline, Mapping):
            return [self.baseline] * len(names)
        for name in self.baseline:
            check_choice("adapt.baseline", name, names)
        return [self.baseline.get(name) for name in names]

    def bisection(self, method: Method, dim: int) -> str:
        """The kind that is the default."""
        is_gradual = self.strategy == "l2" or (method.degree == 1 and self.strategy == "energy")
        is_gradual &= dim < 3 or (self.refinement == AUTO and self.strategy == "l2")
        return "longest-edge" if is_gradual else "all-edges"

    def in_time(self) -> "Adapt":
        """Fill in the defaults of a run in time."""
        refinement = self.refinement or "longest-edge"
        return replace(self, strategy="l2", accuracy=self.accuracy or 1e-2, refinement=refinement)

    def against_stretching(self, method: Method) -> dict[str, bool]:
        return {
            'adapt.strategy = "uniform"': self.strategy == "uniform",
            f'method.norm = "{method.norm}"': not method.is_guarded,
        }


@dataclass(frozen=True)
class Solver:
    """The linear solver. Without a name it suits the method; without `rtol`, the estimate."""

    name: str | None = None
    rtol: float | None = None
    all_ranks: bool = False
    """Whether they all work on a mesh that is too small to gain by it."""

    def __post_init__(self) -> None:
        if self.name is not None:
            check_choice("solver.name", self.name, ("fieldsplit", "direct"))
        check_flag("solver.all_ranks", self.all_ranks)
        if self.rtol is not None:
            checked_number("solver.rtol", self.rtol, 1e-16, 0.5)

    def resolved(self, method: Method, dim: int) -> "Solver":
        """The same settings with the default filled in."""
        # In the paper's norm the field split converges well only with one bubble a cell and p = 1.
        lowest_order = method.degree == 1 and method.bubble_degree_in(dim) == dim + 1
        hard = method.name == "bubble" and method.norm == "cip" and not lowest_order
        default = "direct" if hard or method.name == "dg" else "fieldsplit"
        return replace(self, name=self.name or default)
