"""Butcher tableaus of singly diagonally implicit, stiffly accurate Runge–Kutta schemes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_asfem.model.events import just_before
from hpc_asfem.model.tables import StageTime
from hpc_asfem.parallel import Array


@dataclass(frozen=True)
class Tableau:
    """The weights b are the last row of `a`, so the last stage is the result."""

    a: Array
    embedded: Array
    """The weights of a result whose local error is of the order `order`."""
    order: int

    @cached_property
    def c(self) -> Array:
        return self.a.sum(axis=1)

    def times(self, start: float, end: float) -> list[float]:
        """List the times at which the stages of a step take the data."""
        inner = [StageTime.within(start, end, share) for share in self.c[:-1].tolist()]
        return [*inner, just_before(end, end - start)]

    @cached_property
    def history(self) -> Array:
        """Stage i solves σ (m(U_i) - m(u) - Σ_j history[i, j] (m(U_j) - m(u))) + F(U_i) = 0."""
        return np.eye(len(self.a)) - self.a[0, 0] * np.linalg.inv(self.a)

    @cached_property
    def error(self) -> Array:
        """The two results' amounts differ by Σ_j error[j] (m(U_j) - m(u))."""
        return (self.a[-1] - self.embedded) @ np.linalg.inv(self.a)

    @cached_property
    def predictor(self) -> Array:
        """U_i - u is about Σ_j predictor[i, j] (U_j - u), which is exact to second order."""
        terms, weights = np.array([self.c, self.a @ self.c]), np.zeros_like(self.a)
        for i in range(1, len(self.a)):
            weights[i, :i] = np.linalg.pinv(terms[:i, :i]) @ terms[:i, i]
        return weights


#: Hairer and Wanner's L-stable scheme of order 4, with an embedded one of order 3.
SDIRK4 = Tableau(
    np.array(
        [
            [1 / 4, 0, 0, 0, 0],
            [1 / 2, 1 / 4, 0, 0, 0],
            [17 / 50, -1 / 25, 1 / 4, 0, 0],
            [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
            [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
        ]
    ),
    np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]),
    order=4,
)
EULER = Tableau(np.ones((1, 1)), np.zeros(1), order=1)
