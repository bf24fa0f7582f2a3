"""The mesh of a window: the first, a finer one, or a coarser one. Collective throughout."""

import math
from collections.abc import Sequence

import numpy as np

from hpc_asfem.adapt.bisection import indicator_decay, planned_growth
from hpc_asfem.adapt.level import Level, plain_level, state_field
from hpc_asfem.adapt.loop import make_refiner
from hpc_asfem.capacity import Capacity
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.errors import RunError
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, largest, total
from hpc_asfem.problem import Time
from hpc_asfem.settings import Adapt
from hpc_asfem.transient.window import Marcher, Window

_INITIAL_SHARE = 0.35  # Of the accuracy.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH, _LEAST_SHARE = 1.2, 1.3, 2, 0.7
_SNAPSHOTS = 5  # Of a window's steps, which give stretched cells their shapes.


class Meshes:
    def __init__(self, mixture: Mixture, marcher: Marcher, adapt: Adapt, time: Time) -> None:
        self._mixture, self._marcher, self._adapt, self._time = mixture, marcher, adapt, time
        self.refiner = make_refiner(adapt, mixture.schemes[0])
        self._is_stretched = adapt.refinement == "anisotropic"
        self._capacity = Capacity(mixture.binder.comm)

    def dofs(self, system: System) -> int:
        return len(self._mixture.names) * system.trial.size

    def with_initial(self, grid: Grid) -> tuple[Grid, list[System], Array]:
        """With its systems, and the cells that are too coarse for the initial state."""
        span = self._time
        self._mixture.binder.set_time(span.start + 1e-9 * (span.end - span.start))
        systems = self._mixture.systems(grid)
        self._mixture.binder.set_time(span.start)
        grid, too_coarse = self._marcher.transfer.initial(systems)
        return grid, systems, too_coarse

    def first(self) -> tuple[Grid, list[System], int]:
        """It resolves the initial state. The number of meshes that this took comes with it."""
        grid, adapt = self._mixture.given, self._adapt
        for meshes in range(1, adapt.max_levels + 1):
            grid, systems, too_coarse = self.with_initial(grid)
            indicator = self._marcher.resolution(systems[0], grid)
            excess = math.sqrt(total(grid.comm, indicator)) / (_INITIAL_SHARE * adapt.accuracy)
            is_limit = meshes == adapt.max_levels or self.dofs(systems[0]) >= adapt.max_dofs / 2
            if is_limit or (excess <= 1 and not total(grid.comm, too_coarse)):
                break
            shapes = [[grid.fields[state_field(name)]] for name in self._mixture.names]
            grid = self._refined(systems[0], shapes, indicator, too_coarse, self._growth(excess))
        return grid, systems, meshes

    def after(self, last: Level) -> Grid:
        """Stretched cells are joined when the mesh is next made anew."""
        return last.state.grid if self._is_stretched else self._marcher.transfer.coarsened(last)

    def finer(
        self,
        windows: Sequence[Window],
        indicator: Array,
        excess: float,
        last: Level | None,
        is_retry: bool,
    ) -> Grid:
        """With the state at the start of the windows, which follow `last`."""
        system, growth = windows[0].system, self._growth(excess)
        steps = np.unique(np.linspace(0, len(windows[0].times) - 1, _SNAPSHOTS).round().astype(int))
        shapes = [
            [w.fields(step)[1] for step in (steps if self._is_stretched else [0])] for w in windows
        ]
        if self._is_stretched and not is_retry:
            growth = self._even_growth(system, indicator, excess)
        too_coarse = np.any([window.too_coarse for window in windows], axis=0)
        grid = self._refined(system, shapes, indicator, np.asarray(too_coarse), growth)
        if last is None:
            return self.with_initial(grid)[0]
        has_state = state_field(self._mixture.names[0]) in grid.fields
        transfer = self._marcher.transfer
        return (transfer.refined if has_state else transfer.carried)(last, grid)

    def _growth(self, excess: float) -> float:
        scheme = self._mixture.schemes[0]
        growth = _MARGIN * excess ** (scheme.data.dim / (scheme.method.degree + 1))
        return float(np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))

    def _even_growth(self, system: System, indicator: Array, excess: float) -> float:
        """What suffices if the cells that the front has left behind are put to use."""
        grid = system.stage.grid
        cells, decay = grid.cell_map.size_global, indicator_decay(system.degree, grid.dim)
        even = (total(grid.comm, indicator ** (1 / decay)) / cells) ** decay * cells
        share = even * max(excess, 1) ** 2 / (total(grid.comm, indicator) or 1)
        return float(np.clip(_MOST_GROWTH * share ** (1 / (decay - 1)), _LEAST_SHARE, _MOST_GROWTH))

    def _refined(
        self,
        system: System,
        shapes: list[list[Field]],
        indicator: Array,
        too_coarse: Array,
        growth: float,
    ) -> Grid:
        u, domain = shapes[0][0], self._mixture.problems[0].tagged_domain
        level = plain_level(system, domain, self._mixture.names[0], u, u, indicator)
        level.too_coarse, comm = too_coarse, system.stage.grid.comm
        level.coarse_cells = int(total(comm, too_coarse))
        for fields in shapes:
            size = largest(comm, [np.abs(field.values).max(initial=0) for field in fields]) or 1
            level.shapes += [field._replace(values=field.values / size) for field in fields]
        plan = self.refiner.plan(level, lambda: indicator, growth)
        self._capacity.check(
            self.dofs(system) * planned_growth(level, plan), "the next mesh", RunError
        )
        return self.refiner(level, plan)
