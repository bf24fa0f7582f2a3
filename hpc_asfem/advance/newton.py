"""Newton's method, damped, with a Jacobian that is kept for as long as it serves.

Errors are measured by the corrections, which neither units nor the grading of the mesh distort.
Every function here is collective.
"""

import math
import operator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hpc_asfem.errors import RunError
from hpc_asfem.parallel import Array

# A correction that must be damped below this points nowhere, and continuation does better.
_LEAST_DAMPING = 1e-3
# No tolerance is below this share of the solution, which is what the linear solves leave.
_ROUNDING = 1e-10
# Where u rests at the foot of a ramp, rounding decides which points are on it. The corrections then
# stop falling at this share of the solution, which is about the root of the rounding error.
_NOISE = 1e-8
# A failure shows this many of the first residuals, and of the last.
_SHOWN = 8
#: A number for each species. For so few, a list is far quicker than an array.
Sizes = list[float]


class NoSolution(RunError):
    """Newton's method did not converge, in so many `steps`."""

    steps = 0


class Residual(NamedTuple):
    vector: Array
    sums: Sizes
    """The sums of the magnitudes of the residual's entries."""
    imbalance: float
    """What is left of the equations, relative to their nonlinear terms."""


class Equations(Protocol):
    """Arrays are (species, owned values)."""

    @property
    def has_jacobian(self) -> bool: ...

    def residual(self, u: Array) -> Residual: ...

    def linearise(self, u: Array) -> None: ...

    def correction(self, residual: Array) -> Array:
        """Raises `RunError` if the Jacobian is singular."""

    def measure(self, u: Array, change: Array) -> tuple[Sizes, Sizes]:
        """The size of a change, and what that is relative to."""


@dataclass(frozen=True)
class Aim:
    """When Newton's method stops, and when it renews its Jacobian."""

    share: float
    """The error that may be left, as a share of the first correction."""
    tolerance: float
    """The error that may be left, as a share of the solution."""
    imbalance: float
    """A fast rate is wrong long after the values are right, so the residual must be small too."""
    contraction: float
    """A Jacobian is kept while each correction is less than this share of the one before."""
    most_steps: int


class _Point(NamedTuple):
    u: Array
    residual: Residual
    correction: Array
    sizes: Sizes
    """The sizes of the correction."""
    scales: Sizes
    is_exact: bool
    """Whether the correction comes from the Jacobian at this very point."""

    def length(self, scales: Sizes) -> float:
        return float(max(map(operator.truediv, self.sizes, scales)))


def solve(equations: Equations, guess: Array, aim: Aim) -> tuple[Array, int]:
    """Solve the equations, and return the solution with the number of steps."""
    return _Iteration(equations, aim).run(guess)


class _Iteration:
    def __init__(self, equations: Equations, aim: Aim) -> None:
        self._equations, self._aim = equations, aim
        self._history: list[float] = []
        self._cause, self._tolerance = "", _ROUNDING

    def run(self, u: Array) -> tuple[Array, int]:
        residual = self._equations.residual(u)
        if not math.isfinite(first := sum(residual.sums)):
            raise NoSolution("The data are not finite where Newton's method starts.")
        self._history.append(first)
        if first == 0:
            return u, 0
        point, rate = self._point(u, residual, not self._equations.has_jacobian), 1.0
        if point:
            share = self._aim.share * point.length(point.scales)
            self._tolerance = max(min(share, self._aim.tolerance), _ROUNDING)
        last = point
        while point and len(self._history) <= self._aim.most_steps:
            if self._is_done(point, rate):
                return point.u + point.correction, len(self._history) - 1
            last, (point, rate) = point, self._next(point)
        if last and self._is_noise(last):
            return last.u, len(self._history) - 1
        raise self._failure()

    def _is_done(self, point: _Point, rate: float) -> bool:
        """The correction will leave about rate / (1 - rate) of the error that it shows."""
        left, length = rate / max(1 - rate, rate), point.length(point.scales)
        is_balanced = point.residual.imbalance <= self._aim.imbalance
        return left * length <= self._tolerance and (
            is_balanced or (point.is_exact and length < 1e-14)
        )

    def _is_noise(self, point: _Point) -> bool:
        """Whether an iteration that has stalled has left only what rounding explains."""
        is_balanced = point.residual.imbalance <= self._aim.imbalance
        return is_balanced and point.length(point.scales) <= min(_NOISE, self._aim.tolerance)

    def _point(self, u: Array, residual: Residual, linearise: bool) -> _Point | None:
        try:
            if linearise:
                self._equations.linearise(u)
            change = self._equations.correction(residual.vector)
        except RunError as error:
            self._cause = f" On the way, {error}"
            return None if linearise else self._point(u, residual, True)
        point = _Point(u, residual, change, *self._equations.measure(u, change), linearise)
        return point if math.isfinite(sum(point.sizes + point.scales)) else None

    def _next(self, point: _Point) -> tuple[_Point | None, float]:
        """The next iterate with the rate of convergence, or this one with a better correction."""
        damping = 1.0
        while damping >= _LEAST_DAMPING:
            u = point.u + damping * point.correction
            residual = self._equations.residual(u)
            if math.isfinite(sum(residual.sums)) and (
                found := self._accepted(point, u, residual, damping)
            ):
                self._history.append(sum(residual.sums))
                return found
            if not point.is_exact:
                return self._point(point.u, point.residual, True), 1
            if damping == 1:  # The trial may have replaced the Jacobian.
                self._point(point.u, point.residual, True)
            damping /= 3
        return None, 1

    def _accepted(
        self, old: _Point, u: Array, residual: Residual, damping: float
    ) -> tuple[_Point, float] | None:
        """The residual or the correction must fall, by the old Jacobian or by the new."""
        new, length = self._point(u, residual, False), old.length(old.scales)
        rate = new.length(old.scales) / (length or 1) if new else math.inf
        keeps_pace = residual.imbalance <= max(self._aim.imbalance, old.residual.imbalance / 3)
        if new and keeps_pace and (rate <= self._aim.contraction or self._is_done(new, rate)):
            return new, rate
        before, after = (
            sum(map(operator.truediv, each.sums, old.scales)) for each in (old.residual, residual)
        )
        is_better = rate <= 1 - damping / 4 or after <= before or length <= self._tolerance
        if not is_better and (damping < 1 or not old.is_exact):
            return None
        new = self._point(u, residual, True)
        rate = new.length(old.scales) / (length or 1) if new else math.inf
        return (new, rate) if new and (is_better or rate < 0.8) else None

    def _failure(self) -> NoSolution:
        shown = [f"{value / self._history[0]:.1e}" for value in self._history]
        if len(shown) > 2 * _SHOWN:
            shown = [*shown[:_SHOWN], "...", *shown[-_SHOWN:]]
        error = NoSolution(
            f"Newton's method did not converge; the residual went {', '.join(shown)}.{self._cause}"
        )
        error.steps = len(self._history)
        return error
