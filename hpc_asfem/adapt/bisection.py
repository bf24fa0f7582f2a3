"""The next mesh by marking and bisection."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.marking import generations, mark
from hpc_asfem.errors import notify, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.partition import balanced, redistributed
from hpc_asfem.grid.refinement import refine
from hpc_asfem.parallel import Array, largest, total
from hpc_asfem.settings import Adapt

_SMALLEST_CELL = 1e-9  # Of the size of its coordinates; below that, rounding spoils the geometry.
_CLOSURE = {2: 1.3, 3: 1.8}  # Cells added in all for each one that is asked for.
_EXTRA = 1.5  # The cells that are asked for to keep the least growth, over those that it takes.
_SHARE = 0.5  # What the L² indicator adds to the cells under the energy strategy.
_STEEP, _LAYER_SHARE, _MANY_CELLS = 0.05, 0.02, 5000  # Of u's range in one cell; of the cells.
_FEW = 0.02
_NEGLIGIBLE = 0.02  # Of the squared error.
_WANTED, _PLACES = "(volume wanted)", "(stream coordinates)"


def indicator_decay(degree: int, dim: int) -> float:
    """A cell's squared L² error falls with this power of its volume."""
    return 2 * (degree + 1) / dim + 1


def planned_growth(level: Level, plan: Array) -> float:
    """About the next mesh's cells over this one's; for bisection, a lower bound. Collective."""
    return total(level.state.grid.comm, 2.0**plan) / level.cells


def _is_negligible(grid: Grid, squares: Array, cells: Array) -> bool:
    return total(grid.comm, squares[cells]) < _NEGLIGIBLE * total(grid.comm, squares)


class Bisection:
    """A `Refiner`."""

    def __init__(
        self, adapt: Adapt, degree: int, dim: int, project: Callable[[Grid], None]
    ) -> None:
        """`project` moves the vertices of a new mesh onto curved walls."""
        self._adapt, self._dim, self._project = adapt, dim, project
        self._step = dim if adapt.refinement == "all-edges" else 1
        self._decay = indicator_decay(degree, dim)
        self._warned_of_resolution = False
        self._places: dict[str, Field] = {}
        self._mesh_of_places: Any = None

    def plan(self, level: Level, l2_indicator: Callable[[], Array], growth: float | None) -> Array:
        """Without `growth`, Dörfler marking decides."""
        grid, adapt, step = level.state.grid, self._adapt, self._step
        if adapt.strategy == "uniform":
            return np.full(grid.owned, step, np.int8)
        assert adapt.growth is not None
        allowed, plan = self._large_enough(grid), np.zeros(grid.owned, np.int8)
        marking = l2_indicator() if adapt.strategy == "l2" else level.state.marking
        own = marking = marking * allowed
        if growth is None:
            assert adapt.fraction is not None
            plan[mark(grid.comm, own, adapt.fraction)] = step
        # The energy indicator can seize on a singular point or a layer, and neglect all else.
        shares = adapt.strategy == "energy" and adapt.growth > 1
        if shares and total(grid.comm, plan > 0) < _FEW * level.cells:
            plan *= 2  # A singular point must keep pace with the growth of the rest.
        if growth or shares or planned_growth(level, plan) < max(adapt.growth, 1 + 1e-12):
            if shares or not total(grid.comm, own):
                own = l2_indicator() * allowed
            added = max(((growth or 1) - 1) / _CLOSURE[grid.dim], _EXTRA * (adapt.growth - 1))
            added = max(added, _SHARE * shares)
            more = generations(grid.comm, own, self._decay, step, max(added * level.cells, 1))
            plan = np.maximum(plan, more)
        # A second pass rebuilds the whole mesh, however few cells it adds.
        is_deep = plan > grid.dim
        if all(_is_negligible(grid, squares, is_deep) for squares in (marking, own)):
            plan[is_deep] = grid.dim
        if level.too_coarse is not None:
            plan[level.too_coarse] = 2 * grid.dim
        return plan * allowed

    def __call__(self, level: Level, plan: Array) -> Grid:
        grid, fields = level.state.grid, level.state.grid.fields
        in_one_pass = largest(grid.comm, plan) <= self._step
        carried = self._places if grid.mesh is self._mesh_of_places else {}
        if level.stream_coordinates is not None:
            carried = {_PLACES: level.stream_coordinates}
        if not in_one_pass:
            volumes = simplex.measures(grid.vertices)
            wanted = volumes / 2.0 ** np.pad(plan, (0, len(volumes) - grid.owned))
            carried[_WANTED] = Field(wanted[:, None], 0)
        grid = grid.with_fields({**fields, **carried})
        while True:
            grid = refine(grid, plan > 0, (plan < self._dim) & (self._step == 1))
            self._project(grid)
            if in_one_pass:
                break
            volumes = simplex.measures(grid.vertices[: grid.owned])
            plan = np.rint(np.log2(volumes / grid.fields[_WANTED].values[: grid.owned, 0]))
            if largest(grid.comm, plan) <= 0:
                break
        grid = grid.with_fields({n: f for n, f in grid.fields.items() if n != _WANTED})
        partition = balanced if level.stream_coordinates is None else redistributed
        grid = partition(grid, grid.fields.get(_PLACES))
        self._places = {name: field for name, field in grid.fields.items() if name == _PLACES}
        self._mesh_of_places = grid.mesh if self._places else None
        return grid.with_fields({name: grid.fields[name] for name in fields})

    def conclude(self, level: Level) -> None:
        """Point to stretched cells if the error sits in a layer that the cells are too wide for."""
        grid, u = level.state.grid, level.state.solution.values
        is_adapted = self._adapt.strategy in ("l2", "energy") and level.cells > _MANY_CELLS
        if not is_adapted or level.finished != "max_dofs" or level.surplus is None:
            return
        span, error = level.u_max - level.u_min, total(grid.comm, level.surplus)
        is_steep = np.ptp(u[: grid.owned], axis=1) > _STEEP * span
        in_layer = total(grid.comm, level.surplus[is_steep]) > error / 2
        # A singular point has few such cells.
        if in_layer and total(grid.comm, is_steep) > _LAYER_SHARE * level.cells:
            notify(
                "most of the error is in a layer that is only a few cells wide. Stretched cells "
                'resolve that with far fewer dofs: set adapt.refinement = "anisotropic".'
            )

    def _large_enough(self, grid: Grid) -> Array:
        reach = np.abs(grid.bounds).max()
        edges = grid.vertices[: grid.owned, 1] - grid.vertices[: grid.owned, 0]
        too_small = np.einsum("ij,ij->i", edges, edges) < (_SMALLEST_CELL * reach) ** 2
        if total(grid.comm, too_small) and not self._warned_of_resolution:
            self._warned_of_resolution = True
            warn(
                "some cells have reached the limit of double precision and are refined no further. "
                "The data are singular there, as where a boundary value jumps under diffusion."
            )
        return np.asarray(~too_small)
