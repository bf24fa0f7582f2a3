"""The next mesh by remeshing, with cells that are stretched along the solution's layers."""

from collections.abc import Iterator

import numpy as np

from hpc_asfem.adapt.bisection import Bisection
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.marking import indicator_decay
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.errors import InputError, RunError, notify, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import SHAPE, Field, Grid
from hpc_asfem.model.model import Model
from hpc_asfem.parallel import Array, collectively, distinct, largest, total
from hpc_asfem.remeshing import mmg
from hpc_asfem.remeshing.metric import cell_counts, metric
from hpc_asfem.remeshing.pieces import remeshed
from hpc_asfem.remeshing.sampling import Sampler
from hpc_asfem.settings import Adapt

# Cells find their shape a step at a time, so small meshes, which cost little, grow slowly.
_SMALL_MESH, _SLOW, _FAST = {2: 10_000, 3: 20_000}, 1.4, 1.8
# Up to this many cells, Mmg remeshes the whole mesh in some seconds. A larger one is made in two
# passes over the ranks' pieces, so that no rank holds all of it.
_WHOLE_UP_TO = 100_000
# A cell field with no more values than this marks materials, whose borders the new mesh keeps.
_MOST_MATERIALS = 64
# Mmg makes about this many cells for each that the metric asks for. Later meshes correct the
# figure.
_FIRST_YIELD = {2: 1.0, 3: 1.8}
# A mesh with under 0.9 of the cells asked for is made again, with the corrected yield, up to twice.
_ATTEMPTS, _LEAST_YIELD = 3, 0.9
# In a run without an accuracy, a field may change by this share before there is a warning.
_USUAL_ACCURACY = 1e-2
_LARGEST, _PLANES = "(largest volume)", "(sides of planes)"


def _largest_volumes(marks: Marks) -> Array:
    """Give the largest volume that new cells may have in each owned cell.

    A feature of the data that has been resolved thus stays resolved.
    """
    grid = marks.state.grid
    limits = np.full(grid.owned, 1e300)
    if _LARGEST in grid.fields:
        limits = grid.fields[_LARGEST].values[: grid.owned, 0]
    finer = grid.measures() / 3**grid.dim
    return np.where(marks.too_coarse, np.minimum(finer, limits), limits)


def of_order_one(marks: Marks) -> Iterator[Field]:
    """Yield the shapes of the marks, each over the largest value of its species. Collective."""
    for fields in marks.shapes:
        size = largest(marks.state.grid.comm, [np.abs(f.values).max(initial=0) for f in fields])
        yield from (field._replace(values=field.values / (size or 1)) for field in fields)


class Stretching:
    """A `Refiner` that has Mmg make each mesh, for a metric from the solution's derivatives."""

    name = "anisotropic"

    def __init__(self, adapt: Adapt, model: Model) -> None:
        given, self._interfaces = model.uncut, model.binder.interfaces
        with collectively(given.comm):
            mmg.library()
        if SHAPE in given.fields:
            raise InputError(
                'adapt.refinement: "anisotropic" cannot follow the curved cells of a mesh of '
                "higher order. Give a first-order mesh with [[mesh.curve]], or remove the key."
            )
        for key in ("fraction", "growth"):
            if getattr(adapt, key) is not None:
                notify(f"adapt.{key} is not used, as remeshing marks no cells.")
        self._adapt, self._given, self._sharing = adapt, given, model.sharing
        self._project = model.schemes[0].data.curves.project
        self._decay, self._sample = indicator_decay(model.method.p, given.dim), Sampler(given)
        self._bisection = Bisection(adapt, model)
        edges = given.vertices[:, :, None] - given.vertices[:, None]
        self._diameters = Field(np.linalg.norm(edges, axis=3).max(axis=(1, 2))[:, None], 0)
        self._yield = _FIRST_YIELD[given.dim]
        self._materials = [name for name, f in given.fields.items() if self._is_material(f)]

    def _is_material(self, field: Field) -> bool:
        comm = self._given.comm
        if field.degree or largest(comm, len(np.unique(field.values))) > _MOST_MATERIALS:
            return False
        return len(distinct(comm, field.values)) <= _MOST_MATERIALS

    def plan(self, marks: Marks) -> Array:
        grid = marks.state.grid
        # Then bisection ends the run soon, where a new mesh would cut the features anew.
        if marks.only_features_remain:
            return np.asarray(marks.too_coarse, np.int8) * 2 * grid.dim
        is_small = grid.cell_map.size_global < _SMALL_MESH[grid.dim]
        growth = min(marks.growth or _FAST, _SLOW if is_small else _FAST)
        counts = np.zeros(grid.owned)
        if self._adapt.strategy != "goal":
            counts = cell_counts(grid, marks.l2_indicator(), self._decay, growth)
        if self._adapt.strategy != "l2":
            own = cell_counts(grid, marks.indicator, self._decay - 1 / grid.dim, growth)
            counts = (counts + own) / 2 if self._adapt.strategy == "energy" else own
        volumes = grid.measures()
        return np.log2(np.maximum(counts, volumes / _largest_volumes(marks)))

    def __call__(self, marks: Marks, plan: Array) -> Grid:
        if marks.only_features_remain:
            return self._bisection(marks, plan)
        try:
            return self._remeshed(marks, 2.0**plan)
        except RunError as error:
            notify(f"Mmg failed at {marks.dofs:,} dofs: {error}. Bisecting that level instead.")
            is_marked = plan >= min(0.5, largest(marks.state.grid.comm, plan))
            return self._bisection(marks, is_marked.astype(np.int8))

    def _remeshed(self, marks: Marks, counts: Array) -> Grid:
        old = marks.state.grid
        before = old.cell_map.size_global
        # The given mesh may be fine where only its coefficients need that.
        longest = self._sample.at(self._diameters, old, simplex.nodes(old.dim, 0))[:, 0]
        wanted = total(old.comm, counts)
        whole = old.comm.size == 1 or wanted <= _WHOLE_UP_TO
        shapes, materials = list(of_order_one(marks)), list(self._materials)
        if self._interfaces and not self._interfaces.are_cut_anew:
            sides = np.hstack(list(self._interfaces.sides(old).values()))
            old = old.with_fields({**old.fields, _PLANES: Field(sides, 0, sides.shape[1:])})
            materials.append(_PLANES)
        for _ in range(_ATTEMPTS):
            asked = metric(old, shapes, counts / self._yield, longest)
            grid = remeshed(old, asked, materials, whole, self._sharing)
            cells = grid.cell_map.size_global
            self._yield = float(np.clip(self._yield * cells / wanted, 0.3, 4))
            if cells > min(before * (wanted / before) ** 0.25, _LEAST_YIELD * wanted):
                break
        else:
            raise RunError("it made far fewer cells than asked")
        self._project(grid)
        fields = {name: self._sample(field, grid) for name, field in self._given.fields.items()}
        grid = self._interfaces.fitted(grid.with_fields(fields), self._sharing)
        fields = dict(grid.fields)
        if total(old.comm, marks.too_coarse) or _LARGEST in old.fields:
            fields[_LARGEST] = Sampler(old)(Field(_largest_volumes(marks)[:, None], 0), grid)
        return grid.with_fields(fields)

    def conclude(self, level: Level, l2_indicator: Array | None) -> None:
        grid = level.state.grid
        for name, field in self._given.fields.items():
            misfit = self._sample.misfit(field, grid.fields[name], grid)
            if misfit > (self._adapt.accuracy or _USUAL_ACCURACY):
                warn(
                    f"on the stretched cells, the field '{name}' is {misfit:.1e} from that of the "
                    "given mesh (relative L2), and no estimate counts that. Bisection keeps fields "
                    "exactly: remove adapt.refinement to compare."
                )
