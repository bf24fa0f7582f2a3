"""Bisection, until stretched cells promise to end the run sooner."""

import importlib.util
import math
from dataclasses import replace

from hpc_asfem.adapt.bisection import Bisection, cells_in_layers
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.marking import indicator_decay
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.stretching import Stretching, of_order_one
from hpc_asfem.capacity import cost_of_a_cell
from hpc_asfem.errors import notify
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.model import Model
from hpc_asfem.parallel import Array, total
from hpc_asfem.remeshing.metric import elongation
from hpc_asfem.settings import Adapt

# Mmg takes about this many microseconds for a cell, by dimension. A steady run with less work left
# than a tenth of a second has nothing to gain.
_REMESHING, _LEAST_WORK = {2: 40, 3: 400}, 1e5
# Stretched cells take about twice the levels, as they find their shape a step at a time. In time
# each mesh is made anew and the state projected onto it, which costs five times as much.
_MORE_LEVELS, _IN_TIME = 2, 5
# Even a straight layer takes about this many stretched cells along it.
_ALONG = {2: 4, 3: 12}


class Choice:
    """A `Refiner` that bisects at first, and may change to stretched cells once."""

    def __init__(self, adapt: Adapt, model: Model) -> None:
        given, degree, dim = model.given, model.method.p, model.dim
        self._adapt, self._decay = adapt, indicator_decay(degree, dim)
        self._given_cells = given.cell_map.size_global
        self._model = model
        kind = "longest-edge" if model.span else adapt.bisection(model.method, dim)
        self._refiner: Refiner = Bisection(replace(adapt, refinement=kind), model)
        self._cost = cost_of_a_cell(dim, degree) * len(model.names)
        # Only bisection keeps the fields of the given mesh exactly.
        is_barred = (
            dim == 1 or bool(given.fields) or any(adapt.against_stretching(model.method).values())
        )
        self._may_stretch = not total(
            model.comm, is_barred or not importlib.util.find_spec("mmgpy")
        )

    @property
    def name(self) -> str:
        return self._refiner.name

    def plan(self, marks: Marks) -> Array:
        if self._may_stretch and self._pays(marks):
            notify("the solution has thin layers; now using stretched cells.")
            adapt = replace(self._adapt, refinement="anisotropic", fraction=None, growth=None)
            self._refiner, self._may_stretch = Stretching(adapt, self._model), False
        return self._refiner.plan(marks)

    def _pays(self, marks: Marks) -> bool:
        grid = marks.state.grid
        cells, cost = grid.cell_map.size_global, self._cost
        is_steady = marks.state.time is None
        dearer = (_MORE_LEVELS if is_steady else _IN_TIME) * (1 + _REMESHING[grid.dim] / cost)
        # In a layer that it does not resolve, bisection converges far more slowly than foreseen.
        remaining = marks.remaining**2
        if remaining < dearer or (is_steady and remaining * cells * cost < _LEAST_WORK):
            return False
        squares, functions = marks.l2_indicator(), list(of_order_one(marks))
        # On the given mesh, a smooth bump may be as steep as a layer.
        if is_steady and cells > self._given_cells and cells_in_layers(grid, functions, squares):
            # Their shape does not show yet. With a radius of curvature R, cells of thickness h
            # may be √(R h) long, and then replace about the root of the round ones' number.
            count = 1 / total(grid.comm, (squares / total(grid.comm, squares)) ** 2)
            if math.sqrt(count * marks.remaining) > _ALONG[grid.dim] * dearer:
                return True
        return elongation(grid, functions, squares ** (1 / self._decay)) > dearer

    def __call__(self, marks: Marks, plan: Array) -> Grid:
        return self._refiner(marks, plan)

    def conclude(self, level: Level, l2_indicator: Array | None) -> None:
        if self.name == "anisotropic":
            self._refiner.conclude(level, l2_indicator)
