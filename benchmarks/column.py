"""Problems that vary along x only: posed for hpc_asfem, and solved by finite volumes in SciPy.

Formulas take a module of functions, `ufl` or `Numeric`, so that both read the same ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import ufl
from scipy.integrate import cumulative_trapezoid, solve_ivp

import hpc_asfem as asfem

Formula = Callable[..., Any]


class Numeric:
    """UFL's names for NumPy's functions."""

    exp, sqrt, cos, sin, tanh, erf = np.exp, np.sqrt, np.cos, np.sin, np.tanh, scipy.special.erf
    conditional, max_value = staticmethod(np.where), np.maximum


def _band(size: int, count: int) -> Any:
    """Which amounts affect which rates, with `count` unknowns in each cell."""
    offsets = [k for k in range(1 - 2 * count, 2 * count) if abs(k) < size]
    return scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))


def _banded_slopes(change: Any, steps: Any, count: int, time: float, amounts: Any) -> Any:
    """By central differences. SciPy's own steps grow without end beside a law's last value."""
    slopes, colours = _band(len(steps), count).tocoo(), np.arange(len(steps)) % (4 * count - 1)
    moves = [steps * (colours == colour) for colour in range(4 * count - 1)]
    differences = np.array([change(time, amounts + m) - change(time, amounts - m) for m in moves])
    slopes.data = differences[colours[slopes.col], slopes.row] / (2 * steps[slopes.col])
    return slopes.tocsc()


@dataclass(frozen=True)
class Unknown:
    """A number, or a formula of u; `initial` is one of x. The right end has no diffusive flux."""

    initial: float | Formula = 0.0
    diffusion: float | Formula = 0.0
    capacity: float | Formula = 1.0
    storage: Formula | None = None
    left: float | None = None
    """The value there; without one, the end is closed."""
    span: tuple[float, float] = (0, 1)
    """The values that it takes, if a coefficient is a formula."""


def _value(given: Any, module: Any, argument: Any) -> Any:
    return given(module, argument) if callable(given) else given


@dataclass(frozen=True)
class Column:
    length: float
    end: float
    unknowns: Sequence[Unknown]
    rates: Formula | None = None
    """Of all unknowns; it gives a list."""
    velocity: float = 0.0
    cells: int = 1200
    """Of the reference; 1 for a batch that is mixed."""

    def problem(self, domain: asfem.Domain) -> asfem.Problem:
        mesh, names = domain.mesh, "ABCDE"[: len(self.unknowns)]
        x, u = ufl.SpatialCoordinate(mesh), [asfem.unknown(mesh, name) for name in names]
        rates = self.rates(ufl, *u) if self.rates else [0] * len(u)
        species = {
            name: asfem.Species(
                source=rate,
                diffusion=_value(each.diffusion, ufl, own),
                initial=_value(each.initial, ufl, x[0]),
                boundary=[] if each.left is None else [asfem.Boundary(on="left", value=each.left)],
                **(
                    {"storage": each.storage(ufl, own)}
                    if each.storage
                    else {"capacity": _value(each.capacity, ufl, own)}
                ),
            )
            for name, each, own, rate in zip(names, self.unknowns, u, rates, strict=True)
        }
        velocity = [self.velocity, *[0] * (len(x) - 1)]
        return asfem.Problem(domain, velocity, time=asfem.Time(end=self.end), species=species)

    def answer(self, points: Any) -> list[Any]:
        """Each unknown at the end, by central differences of the amounts and BDF."""
        count, width = len(self.unknowns), self.length / self.cells
        centres, laws = (np.arange(self.cells) + 0.5) * width, list(map(_Laws, self.unknowns))

        def change(_: float, amounts: Any) -> Any:
            u = [law.value(m) for law, m in zip(laws, amounts.reshape(-1, count).T, strict=True)]
            rates = self.rates(Numeric, *u) if self.rates else [0] * count
            return np.transpose(
                [
                    r - np.diff(self._fluxes(law, own, width)) / width
                    for law, own, r in zip(laws, u, rates, strict=True)
                ]
            ).ravel()

        initial = [_value(each.initial, Numeric, centres) + 0 * centres for each in self.unknowns]
        start = np.transpose([law.amount(u) for law, u in zip(laws, initial, strict=True)]).ravel()
        is_smooth = all(law.is_linear for law in laws)
        sizes = [abs(law.amount(np.array(law.unknown.span))).max() for law in laws]
        result = solve_ivp(
            change,
            (0, self.end),
            start,
            "Radau" if self.cells == 1 else "BDF",
            [self.end],
            rtol=1e-11 if self.cells == 1 else 1e-9 if is_smooth else 1e-6,
            atol=np.tile(sizes, self.cells)
            * (1e-20 if self.cells == 1 else 1e-15 if is_smooth else 1e-7),
            jac=None
            if is_smooth
            else partial(_banded_slopes, change, 1e-7 * np.tile(sizes, self.cells), count),
            jac_sparsity=_band(len(start), count),
            max_step=self.end / 2000,
        )
        assert result.success, result.message
        amounts = result.y[:, -1].reshape(-1, count).T
        return [
            np.interp(points[0], centres, law.value(m))
            for law, m in zip(laws, amounts, strict=True)
        ]

    def _fluxes(self, law: "_Laws", u: Any, width: float) -> Any:
        potential, left, first = law.potential(u), law.unknown.left, 0.0
        if left is not None:
            first = self.velocity * left - 2 * (potential[0] - law.potential(left)) / width
        inner = self.velocity * (u[1:] + u[:-1]) / 2 - np.diff(potential) / width
        return np.concatenate([[first], inner, [self.velocity * u[-1]]])


class _Laws:
    """The amount, its inverse and Kirchhoff's potential, as tables where they are not linear."""

    def __init__(self, unknown: Unknown) -> None:
        self.unknown, (low, high) = unknown, unknown.span
        self.is_linear = not any(
            map(callable, (unknown.diffusion, unknown.capacity, unknown.storage))
        )
        shares = np.union1d(np.linspace(0, 1, 200_001), np.geomspace(1e-14, 1e-3, 2000))
        self._u = u = low + (high - low) * shares
        self._amounts, self._potentials = (
            cumulative_trapezoid(_value(f, Numeric, u) + 0 * u, u, initial=0)
            for f in (unknown.capacity, unknown.diffusion)
        )
        if unknown.storage:
            self._amounts = unknown.storage(Numeric, u)

    def amount(self, u: Any) -> Any:
        return self.unknown.capacity * u if self.is_linear else np.interp(u, self._u, self._amounts)

    def value(self, amount: Any) -> Any:
        return (
            amount / self.unknown.capacity
            if self.is_linear
            else np.interp(amount, self._amounts, self._u)
        )

    def potential(self, u: Any) -> Any:
        return (
            self.unknown.diffusion * u
            if self.is_linear
            else np.interp(u, self._u, self._potentials)
        )
