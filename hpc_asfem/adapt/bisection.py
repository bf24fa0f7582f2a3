"""The next mesh by marking and bisection."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.marking import generations, indicator_decay, mark
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.errors import notify, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.cutting import PARENT, uncut
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.refinement import are_smallest, compile_refinement, refine
from hpc_asfem.model.model import Model
from hpc_asfem.parallel import Array, largest, smallest, total
from hpc_asfem.remeshing.sampling import Sampler
from hpc_asfem.settings import Adapt

# Keeping the mesh conforming adds about this many cells for each one that is asked for.
_CLOSURE = {1: 1, 2: 1.3, 3: 1.8}
# To be sure of the least growth, half as many cells again are asked for.
_EXTRA = 1.5
# Under the energy strategy, the L² indicator adds this share of the cells. If the energy indicator
# marks fewer than the second share, it has seized on a singular point.
_SHARE, _FEW = 0.5, 0.02
# A cell lies in a layer if u crosses this share of its range in it. Stretched cells are advised if
# 2 % of the cells do, on a mesh large enough for that to cost time.
_STEEP, _LAYER_SHARE, _MANY_CELLS = 0.05, 0.02, 5000
# Volumes come in halvings, so one within this factor of its aim is the nearest there is.
_ROUNDED = 2**0.5
# Cells with less than this share of the squared error are not worth a second pass of bisection.
_NEGLIGIBLE = 0.02
# Coordinates this many times a mesh's size cost its cells two digits.
_FAR = 100
_WANTED = "(volume wanted)"


def planned_growth(grid: Grid, plan: Array) -> float:
    """About the next mesh's cells over this one's; for bisection, a lower bound. Collective."""
    return total(grid.comm, 2.0**plan) / int(grid.cell_map.size_global)


def cells_in_layers(grid: Grid, functions: Iterable[Field], squares: Array) -> float:
    """Count the cells that the functions cross steeply, if those have most of the error.

    A singular point has few. Collective.
    """
    comm, is_steep = grid.comm, np.zeros(grid.owned, bool)
    for values, degree in ((each.values[: grid.owned], each.degree) for each in functions):
        span = largest(comm, values) - smallest(comm, values)
        is_steep |= np.ptp(values, axis=1) > _STEEP * (2 * degree - 1) * span
    return total(comm, is_steep) * (total(comm, squares[is_steep]) > total(comm, squares) / 2)


def _is_negligible(grid: Grid, squares: Array, cells: Array) -> bool:
    return total(grid.comm, squares[cells]) < _NEGLIGIBLE * total(grid.comm, squares)


class Bisection:
    """A `Refiner` that halves cells, and so keeps the fields of the mesh exactly."""

    def __init__(self, adapt: Adapt, model: Model) -> None:
        self._adapt, self._sharing, self._interfaces = adapt, model.sharing, model.binder.interfaces
        self._given = model.uncut if self._interfaces.are_cut_anew else model.given
        #: Moves the vertices of a new mesh onto curved walls.
        self._project = model.schemes[0].data.curves.project
        compile_refinement(model.comm)
        self._dim = dim = model.dim
        self.name = str(adapt.refinement)
        self._step = dim if adapt.refinement == "all-edges" else 1
        self._decay = indicator_decay(model.method.p, dim)
        self._warned_of_resolution = False

    def plan(self, marks: Marks) -> Array:
        grid, adapt, step, growth = marks.state.grid, self._adapt, self._step, marks.growth
        cells, l2_indicator = grid.cell_map.size_global, marks.l2_indicator
        if marks.volumes is not None:
            return np.log2(grid.measures() / marks.volumes)
        if adapt.strategy == "uniform":
            return np.full(grid.owned, step, np.int8)
        # In time another mesh costs little, but each needless cell costs in every step.
        is_steady = marks.state.time is None
        depth, coarse = grid.dim * (1 + is_steady), total(grid.comm, marks.too_coarse)
        # A feature that runs through many cells must not make one step leap past the limit.
        while depth > 1 and coarse * 2**depth > adapt.max_dofs:
            depth -= 1
        for_features = np.int8(depth) * marks.too_coarse
        if marks.only_features_remain and not is_steady:
            return for_features * self._large_enough(grid)
        assert adapt.growth is not None
        allowed, plan = self._large_enough(grid), np.zeros(grid.owned, np.int8)
        marking = l2_indicator() if adapt.strategy == "l2" else marks.indicator
        own = marking = marking * allowed
        if growth is None:
            assert adapt.fraction is not None
            plan[mark(grid.comm, own, adapt.fraction)] = step
        # The energy indicator can seize on a singular point or a layer, and neglect all else.
        shares = adapt.strategy == "energy" and adapt.growth > 1
        if shares and total(grid.comm, plan > 0) < _FEW * cells:
            plan *= 2  # A singular point must keep pace with the growth of the rest.
        if growth or shares or planned_growth(grid, plan) < max(adapt.growth, 1 + 1e-12):
            if shares or not total(grid.comm, own):
                own = l2_indicator() * allowed
            added = max(((growth or 1) - 1) / _CLOSURE[grid.dim], _EXTRA * (adapt.growth - 1))
            added = max(added, _SHARE * shares)
            more = generations(grid.comm, own, self._decay, step, max(added * cells, 1))
            plan = np.maximum(plan, more)
        # A second pass rebuilds the whole mesh, however few cells it adds.
        is_deep = plan > grid.dim
        if all(_is_negligible(grid, squares, is_deep) for squares in (marking, own)):
            plan[is_deep] = grid.dim
        return np.maximum(plan, for_features) * allowed

    def __call__(self, marks: Marks, plan: Array) -> Grid:
        if self._interfaces.are_cut_anew:
            grid = marks.state.grid
            if PARENT in grid.fields:
                grid, plan = uncut(grid, plan, self._given.fields, self._sharing)
            grid = grid.with_fields({name: grid.fields[name] for name in self._given.fields})
            volumes = None if marks.volumes is None else grid.measures() / 2.0**plan
            state = replace(marks.state, grid=grid, fields={})
            marks = replace(marks, state=state, volumes=volumes)
        return self._interfaces.fitted(self._bisected(marks, plan), self._sharing)

    def _bisected(self, marks: Marks, plan: Array) -> Grid:
        if marks.volumes is not None:
            return self._rebuilt(marks.state.grid, marks.volumes)
        grid = marks.state.packed()
        fields = grid.fields
        in_one_pass = largest(grid.comm, plan) <= self._step
        if not in_one_pass:
            volumes = simplex.measures(grid.vertices)
            wanted = volumes / 2.0 ** np.pad(plan, (0, len(volumes) - grid.owned))
            grid = grid.with_fields({**fields, _WANTED: Field(wanted[:, None], 0)})
        while True:
            grid = refine(grid, plan > 0, (plan < self._dim) & (self._step == 1), self._sharing)
            self._project(grid)
            if in_one_pass:
                break
            volumes = grid.measures()
            plan = np.rint(np.log2(volumes / grid.fields[_WANTED].values[: grid.owned, 0]))
            if largest(grid.comm, plan) <= 0:
                break
        return grid.with_fields({name: grid.fields[name] for name in fields})

    def _rebuilt(self, old: Grid, volumes: Array) -> Grid:
        """Refine the given mesh to about these volumes in the places of the old cells."""
        grid, centres, sample = self._given, old.vertices[: old.owned].mean(axis=1), Sampler(old)
        wanted, middle = Field(volumes[:, None], 0), simplex.nodes(old.dim, 0)
        while True:
            allowed = np.minimum(
                Sampler(grid).least(centres, volumes), sample.at(wanted, grid, middle)[:, 0]
            )
            marked = grid.measures() > _ROUNDED * allowed
            if not total(grid.comm, marked):
                return grid
            self._project(grid := refine(grid, marked, True, self._sharing))

    def conclude(self, level: Level, l2_indicator: Array | None) -> None:
        """Point to stretched cells if the error sits in a layer that the cells are too wide for."""
        grid = level.state.grid
        is_adapted = self._adapt.strategy in ("l2", "energy") and level.cells > _MANY_CELLS
        is_adapted &= level.finished in ("max_dofs", "out_of_reach", "accuracy")
        if not is_adapted or l2_indicator is None or grid.fields or grid.dim == 1:
            return
        if cells_in_layers(grid, [level.state.solution], l2_indicator) > _LAYER_SHARE * level.cells:
            notify(
                "most of the error is in a layer that is only a few cells wide. Stretched cells "
                'resolve that with far fewer dofs: set adapt.refinement = "auto".'
            )

    def _large_enough(self, grid: Grid) -> Array:
        too_small = are_smallest(grid, np.arange(grid.owned))
        if total(grid.comm, too_small) and not self._warned_of_resolution:
            self._warned_of_resolution = True
            cause = "The data may be singular there, as where a value jumps under diffusion."
            if np.abs(grid.bounds).max() > _FAR * grid.diagonal():
                cause = "The mesh lies far from the origin. Move it there to allow smaller cells."
            warn(
                "some cells have reached the limit of double precision and are refined no further. "
                + cause
            )
        return ~too_small
