"""The mesh that the next steps need, from a few rough ones of u⁺. Collective throughout."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_asfem.adapt.bisection import indicator_decay
from hpc_asfem.adapt.degree import Outlook
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.grid.grid import Field
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U

_MARGIN = 0.75  # Of the tolerance: what a new mesh aims at.
_LEAST_GROWTH, _MOST_GROWTH, _LEAST_SHARE = 1.2, 4, 0.7
_WORTHWHILE = 0.3  # Of the cells, before bisection's closure about doubles them.
_SNAPSHOTS = 5  # Of the steps, which give stretched cells their shapes.


class Needs:
    """The indicators of some steps: their mean in each window, and those at outputs."""

    def __init__(self, state: State, degree: int, keeps_shapes: bool) -> None:
        self._state, self._decay = state, indicator_decay(degree, state.grid.dim)
        self.time = state.time or 0.0
        self._sums: dict[object, tuple[Array, float]] = {}
        self._shapes = [state.fields[U]]
        self._degree, self._keeps_shapes = degree, keeps_shapes
        self.too_coarse = np.zeros(state.grid.owned, bool)
        self._errors = np.zeros((2, state.grid.owned))

    def add(self, key: object, indicator: Array, length: float) -> None:
        before, elapsed = self._sums.get(key, (0 * indicator, 0.0))
        self._sums[key] = before + length * indicator, elapsed + length

    def add_shapes(self, richer: State) -> None:
        if self._keeps_shapes:
            dim = richer.grid.dim
            self._shapes.append([each.lowered(dim, self._degree) for each in richer.fields[RICHER]])

    def add_smoothness(self, estimates: Sequence[Estimate], sizes: Array) -> None:
        for estimate, size in zip(estimates, sizes, strict=True):
            if estimate.l2 and size > 1e-150:
                self._errors += np.array([estimate.l2.surplus, estimate.l2.beyond]) / size / size

    def outlook(self, tolerance: float) -> Outlook:
        envelope, (own, richer) = self._envelope, self._errors
        richer = envelope * richer / (own + 1e-300)
        excess = max(self.excess(tolerance), 1e-30) / _MARGIN
        return Outlook(self._state.grid, self._degree, envelope, richer, excess)

    def excess(self, tolerance: float) -> float:
        """The largest error over the tolerance."""
        comm = self._state.grid.comm
        squares = [total(comm, sums) / elapsed for sums, elapsed in self._sums.values()]
        return float(max(squares, default=0) ** 0.5 / tolerance)

    @property
    def _envelope(self) -> Array:
        means = [sums / elapsed for sums, elapsed in self._sums.values()]
        return np.asarray(np.max([np.zeros(len(self.too_coarse)), *means], axis=0))

    def _counts(self, tolerance: float) -> Array:
        """How many cells should take each one's place, to even out the error at its aim."""
        comm, decay, envelope = self._state.grid.comm, self._decay, self._envelope
        aim = total(comm, envelope) * (_MARGIN / max(self.excess(tolerance), 1e-30)) ** 2
        shares = envelope ** (1 / decay)
        return np.asarray(shares * (total(comm, shares) / (aim or 1)) ** (1 / (decay - 1)))

    def growth(self, tolerance: float) -> float:
        """The factor by which the mesh must grow at least, to meet the tolerance."""
        grid = self._state.grid
        cells = total(grid.comm, np.maximum(self._counts(tolerance), 1))
        return cells / int(grid.cell_map.size_global)

    def is_wasteful(self, tolerance: float, given_cells: int) -> bool:
        """Whether a mesh made anew would be much smaller."""
        grid = self._state.grid
        needed = total(grid.comm, np.minimum(self._counts(tolerance), 1)) + given_cells / 2
        return bool(needed < _WORTHWHILE * grid.cell_map.size_global)

    def marks(self, tolerance: float, dofs: int, room: float, anew: bool) -> Marks:
        """Mark the cells for a mesh with at most `room` times as many.

        A mesh that is made `anew` may also be coarser than this one.
        """
        state, indicator = self._state, self._envelope
        counts, cells = self._counts(tolerance), state.grid.cell_map.size_global
        least = 1 if not anew else 0
        growth = total(state.grid.comm, np.maximum(counts, least)) / cells
        low = _LEAST_SHARE if anew else _LEAST_GROWTH
        chosen = np.unique(np.linspace(0, len(self._shapes) - 1, _SNAPSHOTS).round().astype(int))
        shapes: list[list[Field]] = [
            list(each) for each in zip(*(self._shapes[i] for i in chosen), strict=True)
        ]
        marks = Marks(
            state.only(U, RICHER, TIME_ERROR),
            dofs,
            indicator,
            lambda: indicator,
            self.too_coarse,
            float(max(min(growth, _MOST_GROWTH, room), low)),
            shapes,
            only_features_remain=self.excess(tolerance) <= 1
            and total(state.grid.comm, self.too_coarse) > 0,
            remaining=growth,
        )
        if not anew:
            return marks
        counts = np.clip(counts * min(room / growth, 1), 1e-30, _MOST_GROWTH**2)
        return replace(marks, volumes=state.grid.measures() / counts)
