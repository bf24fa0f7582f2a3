"""Newton's method with a line search, and continuation in a false time for when that fails.

Errors are measured by the corrections, which neither units nor the grading of the mesh distort.
Every function here is collective.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hpc_asfem.errors import RunError, notify
from hpc_asfem.parallel import Array

_MOST_STEPS, _MOST_STEPS_IN_CONTINUATION = 60, 10
_LEAST_DAMPING = 1e-3
_ROUNDING, _LOOSEST = 1e-10, 1e-5  # Of the tolerance, which is relative to the solution.
_IMBALANCE = 100  # Times the tolerance. A fast rate is wrong long after the values are right.
_LINEAR_RTOL = 1e-8  # Of the first residual.
_FEWEST_IN_ALL, _MOST_IN_ALL, _WORK = 150, 3000, 2e7  # Newton's steps; and those times unknowns.
_QUICK = 4.0
_BETWEEN_TRIES = 10  # Each time that the false step has grown so much, Newton's method is tried.
_COLLAPSE = 1e9  # A false step that has shrunk so much has met a solution that runs away.
_SHOWN = 8


class NoSolution(RunError):
    """Newton's method did not converge."""


class Residual(NamedTuple):
    vector: Array
    sums: Array
    """Of the magnitudes, for each species."""
    imbalance: float
    """What is left of the equations, relative to their nonlinear terms."""


class Equations(Protocol):
    """Arrays are (species, owned nodes). `inertia` times the change since `start` is added."""

    inertia: float
    start: Array
    has_jacobian: bool

    def residual(self, u: Array) -> Residual: ...

    def linearise(self, u: Array) -> None: ...

    def correction(self, residual: Array, rtol: float) -> Array:
        """Raises `RunError` if the Jacobian is singular."""

    def sizes(self, u: Array) -> Array:
        """The root mean square of each species."""

    def least_sizes(self) -> Array: ...

    def volume(self) -> float: ...

    def unknowns(self) -> int: ...


@dataclass(frozen=True)
class Aim:
    share: float
    """The error that may be left, as a share of the first correction."""
    contraction: float
    """A Jacobian is kept while each correction is less than this share of the one before."""
    continues: bool
    """Whether to fall back on continuation."""


def solve(equations: Equations, guess: Array, aim: Aim) -> tuple[Array, int]:
    """The solution, and the number of steps."""
    first = _Iteration(equations, aim)
    if (u := first.run(guess, _MOST_STEPS)) is not None:
        return u, first.steps
    if aim.continues and first.history:
        notify("Newton's method did not converge; now continuing in a false time.")
        u, steps = _continued(equations, guess, aim)
        if u is not None:
            return u, first.steps + steps
    raise NoSolution(first.failure())


def _continued(equations: Equations, u: Array, aim: Aim) -> tuple[Array | None, int]:
    """Implicit steps of growing length towards the steady state."""
    sizes = equations.sizes(u)
    rates = equations.residual(u).sums / equations.volume() / np.where(sizes > 0, sizes, 1)
    inertia = least = 3 * float(rates.max())
    steps, next_try, growth = 0, inertia / _BETWEEN_TRIES, _QUICK
    budget = min(max(_WORK / equations.unknowns(), _FEWEST_IN_ALL), _MOST_IN_ALL)
    while steps < budget and inertia < _COLLAPSE * least:
        step = _Iteration(equations, aim, inertia)
        new = step.run(u, _MOST_STEPS_IN_CONTINUATION)
        steps += max(step.steps, 1)
        if new is None:
            inertia, growth = _QUICK * inertia, 1
            continue
        u, inertia = new, inertia / (growth if step.steps <= 4 else 1.2)
        growth = min(1.5 * growth, _QUICK)
        least = min(least, inertia)
        if inertia < next_try:
            last, next_try = _Iteration(equations, aim), inertia / _BETWEEN_TRIES
            found = last.run(u, _MOST_STEPS_IN_CONTINUATION)
            steps += last.steps
            if found is not None:
                return found, steps
    return None, steps


class _Point(NamedTuple):
    u: Array
    residual: Residual
    correction: Array
    is_exact: bool
    """Whether the correction comes from the Jacobian at this very point."""


class _Iteration:
    def __init__(self, equations: Equations, aim: Aim, inertia: float = 0) -> None:
        self._equations, self._aim = equations, aim
        equations.has_jacobian &= inertia == equations.inertia == 0
        equations.inertia = inertia
        self.history: list[float] = []
        self.steps, self._cause = 0, ""
        self._tolerance, self._sizes, self._first_sum = 0.0, np.ones(0), 0.0

    def run(self, u: Array, most_steps: int) -> Array | None:
        equations = self._equations
        equations.start = u
        residual = equations.residual(u)
        self._first_sum = float(residual.sums.sum())
        if not math.isfinite(self._first_sum):
            return None
        self.history.append(self._first_sum)
        if self._first_sum == 0:
            return u
        point = self._point(u, residual, not equations.has_jacobian)
        while point and self.steps < most_steps:
            new = point.u + point.correction
            sizes = [equations.sizes(point.u), equations.sizes(new), equations.least_sizes()]
            self._sizes = np.max(sizes, axis=0)
            length = self._norm(point.correction)
            if not self.steps:
                self._tolerance = min(max(self._aim.share * length, _ROUNDING), _LOOSEST)
            is_small = length <= self._tolerance and (self.steps or length <= _ROUNDING)
            if is_small and (
                self._is_balanced(point.residual) or (point.is_exact and length < 1e-14)
            ):
                return np.asarray(new)
            point = self._next(point, length)
        equations.has_jacobian = False
        return None

    def _norm(self, change: Array) -> float:
        return float((self._equations.sizes(change) / self._sizes).max())

    def _is_balanced(self, residual: Residual) -> bool:
        return residual.imbalance <= _IMBALANCE * self._tolerance

    def _point(self, u: Array, residual: Residual, linearise: bool) -> _Point | None:
        rtol = _LINEAR_RTOL * self._first_sum / (float(residual.sums.sum()) or 1)
        try:
            if linearise:
                self._equations.linearise(u)
            correction = self._equations.correction(
                residual.vector, min(max(rtol, _LINEAR_RTOL), 1e-3)
            )
        except RunError as error:
            self._equations.has_jacobian, self._cause = False, f" On the way, {error}"
            return None if linearise else self._point(u, residual, True)
        return _Point(u, residual, correction, linearise)

    def _next(self, point: _Point, length: float) -> _Point | None:
        """The next iterate, or this one with a better correction."""
        damping = 1.0
        while damping >= _LEAST_DAMPING:
            u = point.u + damping * point.correction
            residual = self._equations.residual(u)
            if np.isfinite(residual.sums).all() and (
                new := self._accepted(point, length, u, residual, damping)
            ):
                self.steps += 1
                self.history.append(float(residual.sums.sum()))
                return new
            if not point.is_exact:
                return self._point(point.u, point.residual, True)
            if damping == 1:  # The trial has replaced the Jacobian.
                self._point(point.u, point.residual, True)
            damping /= 3
        return None

    def _accepted(
        self, old: _Point, length: float, u: Array, residual: Residual, damping: float
    ) -> _Point | None:
        """The residual or the correction must fall, by the old Jacobian or by the new."""
        new = self._point(u, residual, False)
        ratio = self._norm(new.correction) / (length or 1) if new else math.inf
        keeps_pace = self._is_balanced(residual) or residual.imbalance < old.residual.imbalance / 3
        is_done = ratio * length <= self._tolerance and ratio < 0.3 and self._is_balanced(residual)
        if is_done or (ratio <= self._aim.contraction and keeps_pace):
            return new
        before, after = (float((r.sums / self._sizes).sum()) for r in (old.residual, residual))
        is_better = ratio <= 1 - damping / 4 or after <= before or length <= self._tolerance
        if not is_better and (damping < 1 or not old.is_exact):
            return None
        new = self._point(u, residual, True)
        return new if new and (is_better or self._norm(new.correction) < 0.8 * length) else None

    def failure(self) -> str:
        if not self.history:
            return (
                "The data are not finite where Newton's method starts. Look for a division by "
                "zero, or start elsewhere with equation.guess."
            )
        shown = [f"{value / self.history[0]:.1e}" for value in self.history]
        if len(shown) > 2 * _SHOWN:
            shown = [*shown[:_SHOWN], "...", *shown[-_SHOWN:]]
        return (
            f"Newton's method{' and its continuation' * self._aim.continues} did not converge; "
            f"the residual went {', '.join(shown)}.{self._cause}"
        )
