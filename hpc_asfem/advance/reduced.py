"""Steps of a small dense system M y′ + K y = φ(t) G, which is the same on all ranks."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.parallel import Array

#: Gives φ at the stages of the step between two times, as rows.
Weights = Callable[[float, float], Array]
# Inverses are kept for many lengths of step, up to this many numbers, which take 64 MB.
_KEPT = 8e6
_HISTORY = [SDIRK4.history[index, :index] for index in range(1, len(SDIRK4.c))]


class Reduced:
    """The `matrices` are M and K, and `loads` has a row for each of the `weights`."""

    def __init__(self, matrices: Array, loads: Array, weights: Weights) -> None:
        mass, stiffness = self.mass, self.stiffness = matrices
        self.loads, self.weights = loads, weights
        self._solved = lru_cache(max(int(_KEPT / 2 / mass.size), 2))(
            partial(_solved, mass, stiffness)
        )

    def step(self, y: Array, start: float, end: float) -> Array:
        """Give the stages of a step of SDIRK4, of which the last is its end."""
        # Steps that are meant to be equal differ by the rounding of their ends.
        inverse, of_past = self._solved(float(f"{end - start:.11e}"))
        changes = (self.weights(start, end) @ self.loads - self.stiffness @ y) @ inverse.T
        for index, shares in enumerate(_HISTORY, 1):
            changes[index] += of_past @ (shares @ changes[:index])
        return y + changes

    def march(self, y: Array, times: Sequence[float]) -> Array:
        """Step through the times, and give an array of (steps, stages, coordinates)."""
        found = [y[None]]
        for start, end in pairwise(times):
            found.append(self.step(found[-1][-1], start, end))
        return np.array(found[1:])

    def march_within(self, columns: Array, y: Array, times: Sequence[float]) -> Array:
        """Do the same within the span of some orthonormal columns, which must hold y."""
        matrices = columns.T @ np.array([self.mass, self.stiffness]) @ columns
        reduced = Reduced(matrices, self.loads @ columns, self.weights)
        return reduced.march(y @ columns, times) @ columns.T


def _solved(mass: Array, stiffness: Array, length: float) -> tuple[Array, Array]:
    """Give the inverse of a stage's matrix σM + K, and its product with σM."""
    storage = mass / (SDIRK4.a[0, 0] * length)
    inverse = np.linalg.inv(storage + stiffness)
    return inverse, inverse @ storage


def halved(times: Sequence[float]) -> list[float]:
    """List the times with the middle of each step between them."""
    return [times[0], *(t for start, end in pairwise(times) for t in ((start + end) / 2, end))]
