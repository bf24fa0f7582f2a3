"""What some steps in time need of a mesh. Every function here is collective."""

import copy
from dataclasses import replace

import numpy as np

from hpc_asfem.adapt.degree import Outlook
from hpc_asfem.adapt.marking import even_counts, indicator_decay
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.adapt.stepping import Step, Stepping
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U

# A new mesh aims at this share of the tolerance, so that it serves for some steps beyond those
# seen.
_MARGIN = 0.75
# A refined mesh has 1.2 to 4 times the cells: less does not pay for a new integrator, and more
# outruns the indicators. Stretched cells that are made anew may fall to 0.7 times at once.
_LEAST_GROWTH, _MOST_GROWTH, _LEAST_SHARE = 1.2, 4, 0.7
# A mesh is made anew if this share of its cells would do, as bisection's closure about doubles
# them.
_WORTHWHILE = 0.3
# Stretched cells take their shapes from this many of the steps, spread over all.
_SNAPSHOTS = 5


class Needs:
    """The indicators of some steps: their mean in each window, and those at outputs."""

    def __init__(self, stepping: Stepping, state: State, tolerance: float) -> None:
        self._schedule, self._model = stepping.schedule, stepping.model
        self._state, self._tolerance, self._grid = state, tolerance, state.grid
        self._degree = self._model.method.p
        self._sums: dict[object, tuple[Array, float]] = {}
        #: By step and then by species, the functions that stretched cells must suit.
        self.shapes = [state.fields[U]]
        self.too_coarse = np.zeros(state.grid.owned, bool)
        self._by_degree = np.zeros((2, state.grid.owned))

    def add(self, key: object, indicator: Array, length: float = 1) -> None:
        """Add an indicator to the mean that has this key."""
        before, elapsed = self._sums.get(key, (0 * indicator, 0.0))
        self._sums[key] = before + length * indicator, elapsed + length

    def add_step(self, step: Step) -> None:
        reached = step.reached
        self.add(self._schedule.window_of(reached.start), step.indicator, reached.length)
        if reached.end in self._schedule.outputs:
            self.add(("output", reached.end), step.indicator)
        self.add_estimates(step)

    def add_estimates(self, step: Step) -> None:
        """Note the cells that are too coarse for a step, and what another degree would gain."""
        for estimate, size in zip(step.estimates, step.least_sizes, strict=True):
            self.too_coarse |= estimate.too_coarse
            if estimate.l2 and size > 1e-150:
                self._by_degree += np.array([estimate.l2.surplus, estimate.l2.beyond]) / size / size

    def excess(self) -> float:
        """The largest error over the tolerance."""
        squares = [total(self._grid.comm, sums) / elapsed for sums, elapsed in self._sums.values()]
        return float(max(squares, default=0) ** 0.5 / self._tolerance)

    def scale_to(self, excess: float) -> None:
        """Set the tolerance so that the indicators have this excess, which is known otherwise."""
        self._tolerance *= self.excess() / (excess or 1e-30) or 1

    def require(self, indicator: Array | None, excess: float) -> None:
        """Add an indicator that has this excess. Without one, the others must fall by as much."""
        if indicator is None or not (square := total(self._grid.comm, indicator)) > 0:
            self.scale_to(max(excess, self.excess()))
        else:
            self.add("required", indicator / square * (excess * self._tolerance) ** 2)

    def has_coarse_cells(self) -> bool:
        """Whether some cells are much larger than a feature of the data."""
        return total(self._grid.comm, self.too_coarse) > 0

    def is_unmet(self) -> bool:
        return self.excess() > 1 or self.has_coarse_cells()

    def _envelope(self) -> Array:
        means = [sums / elapsed for sums, elapsed in self._sums.values()]
        return np.max([np.zeros(self._grid.owned), *means], axis=0)

    def _counts(self, slack: float = 1) -> Array:
        """How many cells should take each one's place, to even out the error at its aim."""
        decay = indicator_decay(self._degree, self._model.dim)
        return even_counts(
            self._grid.comm, self._envelope(), slack * self.excess() / _MARGIN, decay
        )

    def growth(self, least: float = 1) -> float:
        """The factor by which the cells must multiply, if at least `least` replace each one."""
        cells = total(self._grid.comm, np.maximum(self._counts(), least))
        return cells / int(self._grid.cell_map.size_global)

    def dofs(self, present: int) -> float:
        """About how many dofs would meet the needs, if this mesh has the `present` number."""
        return present * self.growth()

    def is_wasteful(self, slack: float = 1) -> bool:
        """Whether a new mesh would be much smaller, even for errors `slack` times as large."""
        needed = total(self._grid.comm, np.minimum(self._counts(slack), 1))
        needed += self._model.given.cell_map.size_global / 2
        return bool(needed < _WORTHWHILE * self._grid.cell_map.size_global)

    def outlook(self) -> Outlook:
        """What other degrees would give."""
        envelope, (own, enriched) = self._envelope(), self._by_degree
        enriched = envelope * enriched / (own + 1e-300)
        return Outlook(self._grid, self._degree, envelope, enriched, self.excess() / _MARGIN)

    def with_degree(self, degree: int) -> "Needs":
        """Forecast what a higher degree would still need."""
        outlook, needs = self.outlook(), copy.copy(self)
        squares = outlook.squares_at(degree)
        gain = total(self._grid.comm, squares) / total(self._grid.comm, outlook.squares)
        needs._sums, needs._degree = {"all": (squares, 1.0)}, degree
        needs.scale_to(self.excess() * gain**0.5)
        return needs

    def marks(self, dofs: int, room: float, anew: bool) -> Marks:
        """Mark the cells for a mesh with at most `room` times as many.

        A mesh that is made `anew` may also be coarser than this one.
        """
        indicator, growth = self._envelope(), self.growth(0 if anew else 1)
        chosen = np.unique(np.linspace(0, len(self.shapes) - 1, _SNAPSHOTS).round().astype(int))
        marks = Marks(
            self._state.only(U, ENRICHED, TIME_ERROR),
            dofs,
            indicator,
            lambda: indicator,
            self.too_coarse,
            max(min(growth, _MOST_GROWTH, room), _LEAST_SHARE if anew else _LEAST_GROWTH),
            list(zip(*(self.shapes[i] for i in chosen), strict=True)),
            only_features_remain=self.excess() <= 1 and self.has_coarse_cells(),
            remaining=growth,
        )
        if not anew:
            return marks
        counts = np.clip(self._counts() * min(room / growth, 1), 1e-30, _MOST_GROWTH**2)
        return replace(marks, volumes=self._grid.measures() / counts)
