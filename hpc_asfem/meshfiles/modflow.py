"""From a finished MODFLOW 6 run to a distributed `Domain` with its flow."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpc_asfem import compat
from hpc_asfem.capacity import Capacity
from hpc_asfem.errors import InputError, suggest, warn
from hpc_asfem.exchange import RowFetcher
from hpc_asfem.grid.convert import to_coefficient, to_function, to_tags
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.partition import distribute
from hpc_asfem.groundwater import Exchange, StoredFlow
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.meshfiles import formats
from hpc_asfem.meshfiles.columns import Plan
from hpc_asfem.meshfiles.modflow_files import STORAGE, FlowModel, Step
from hpc_asfem.meshfiles.modflow_flows import WetCells, imbalance_warning
from hpc_asfem.meshfiles.modflow_periods import Periods
from hpc_asfem.meshfiles.raw import Request
from hpc_asfem.parallel import Array, Comm, collectively
from hpc_asfem.problem import Domain, Tag, time_series
from hpc_asfem.text import decode

T = TypeVar("T")
_SAME_FLOW = 1e-10  # Of its largest value.


@dataclass(frozen=True)
class Wanted:
    request: Request
    is_one_step: bool
    arrays: Mapping[str, Any]
    """Files or arrays with a number for each cell."""


class _Whole:
    """What one rank reads."""

    def __init__(self, path: Path, wanted: Wanted) -> None:
        self._model = model = FlowModel(path)
        steps, plan = model.steps(), Plan(model.points, model.starts, model.corners)
        periods = Periods(model, plan.areas, steps)
        if not wanted.is_one_step:
            self.steps = _distinct(periods.in_time())
        elif len(_distinct(steps)) == 1:
            self.steps = [periods.alone(steps[-1])]
        else:
            self.steps = [periods.alone(steps[wanted.request.pick_step([s.time for s in steps])])]
        self.wet = WetCells(model, plan, self.steps)
        self.cells, self.points = np.asarray(self.wet.mesh.cells, np.int64), self.wet.mesh.points
        self.arrays = self._arrays(wanted)
        self.markers, self.names = self._tags(wanted.request.tags)
        self.warnings = [*periods.warnings, *_unfollowed(model)]
        #: The warning about the step whose water adds up least, after its imbalance.
        self.worst = (0.0, "")
        self.evaporating = model.evaporating
        self.sinks = [name for name, kind in model.types.items() if kind in ("evt", "drn")]

    def _arrays(self, wanted: Wanted) -> dict[str, Array]:
        model, names = self._model, wanted.request.fields
        found = {"top": model.top, "bottom": model.bottom, "head": self.steps[-1].head}
        found |= {name: _array(name, each, model.shape) for name, each in wanted.arrays.items()}
        if "porosity" in (names or ()) and "porosity" not in found:
            found["porosity"] = model.porosity()
        arrays = {name: each for name, each in found.items() if each is not None}
        for name in {*(names or ()), *wanted.request.tags} - arrays.keys():
            raise InputError(
                f"it has no array '{name}'. Give one in mesh.arrays. {suggest(name, arrays)}"
            )
        return arrays

    def _tags(self, array: Sequence[str]) -> tuple[Array, dict[Tag, list[int]]]:
        """A marker for each pair of layer and zone. Zones are those of IDOMAIN, or of an array."""
        zones, is_wet = self.arrays[array[0]] if array else self._model.zones, self.wet.is_wet
        if (zones != np.round(zones))[is_wet].any():
            raise InputError(f"the array '{array[0]}' has fractions. Give mesh.tags whole numbers.")
        values, which = np.unique(zones[is_wet].astype(int), return_inverse=True)
        markers = np.zeros(zones.shape)
        markers[is_wet] = np.nonzero(is_wet)[0] * len(values) + which + 1
        names: dict[Tag, list[int]] = {}
        for marker in np.unique(markers[is_wet]).astype(int).tolist():
            layer, zone = divmod(marker - 1, len(values))
            for name in [
                f"layer{layer + 1}",
                *[f"zone{values[zone]}"] * (len(values) > 1 or bool(array)),
            ]:
                names.setdefault(name, []).append(marker)
        return markers, names


def _unfollowed(model: FlowModel) -> list[str]:
    """Warnings about solute that MODFLOW's transport would follow outside the aquifer."""
    found = ["water that the mover passes on brings only the value of the package that takes it."]
    found *= "mvr" in model.kinds
    found += [
        f"in '{name}', {body} takes water from some cells and gives it to others. Its solute is "
        "not followed: that water brings only the package's value, which is 0 unless a "
        "[[package]] entry gives one."
        for name, body in model.bodies.items()
    ]
    return found + [
        f"its transport model limits the u that '{name}' takes by AUXMIXED, and only a limit of 0 "
        "is supported. The package takes the u that is there, or with `takes = false` none."
        for name in sorted(model.partly_evaporating)
    ]


def _distinct(steps: Sequence[Step]) -> list[Step]:
    """The last of each run of steps with the same flow."""

    def parts(step: Step) -> dict[Any, Array]:
        found: dict[Any, Array] = dict(enumerate([step.connections, step.first_thickness]))
        found[2] = step.thickness
        found = {key: each for key, each in found.items() if each is not None}
        for name, water in step.waters.items():
            found |= {(name, k): v for k, v in (*enumerate(water[:2]), *water.auxiliaries.items())}
        return found

    def is_same(first: dict[Any, Array], second: dict[Any, Array]) -> bool:
        return first.keys() == second.keys() and all(
            np.abs(each - second[key]).max() <= _SAME_FLOW * np.abs(each).max()
            for key, each in first.items()
        )

    pairs = pairwise(steps)
    return [step for step, later in pairs if not is_same(parts(step), parts(later))] + [steps[-1]]


def _array(name: str, given: Any, shape: tuple[int, int]) -> Array:
    """Read an array that has a number for each cell, each column or each layer."""
    values = given
    if isinstance(given, Path):
        formats.check_file(given, is_main=False)
        values = np.load(given) if given.suffix == ".npy" else _numbers(name, given)
    values = np.asarray(values, float).ravel()
    for layout in (shape, (1, shape[1]), (shape[0], 1)):
        if values.size == np.prod(layout):
            return np.array(np.broadcast_to(values.reshape(layout), shape))
    raise InputError(
        f"mesh.arrays.{name} has {values.size} numbers. Give {shape[0] * shape[1]} for the cells, "
        f"{shape[1]} for the columns or {shape[0]} for the layers."
    )


def _numbers(name: str, path: Path) -> Array:
    """Read numbers as in an array file of MODFLOW's, where 3*0.2 stands for three of them."""
    text = re.sub(r"(?m)[#!].*$", "", decode(path.read_bytes())).lower().replace("d", "e")
    text = re.sub(r"(\d{1,9})\*([^\s,]+)", lambda found: f"{found[2]} " * int(found[1]), text)
    try:
        return np.array(text.replace(",", " ").split(), float)
    except ValueError as error:
        raise InputError(
            f"mesh.arrays.{name}: {error!s:.80}. Give a file of numbers alone."
        ) from None


def read(comm: Comm, path: Path, wanted: Wanted) -> Domain:
    """Collective."""
    return _Distributor(comm, path, wanted).domain()


class _Distributor:
    """Every function here is collective."""

    def __init__(self, comm: Comm, path: Path, wanted: Wanted) -> None:
        self._comm, self._path, self._wanted = comm, path, wanted
        self._whole: Any = self._on_root(lambda: _Whole(path, wanted))
        whole = self._whole
        count, dim = comm.bcast(whole and (len(whole.cells), whole.points.shape[1]))
        Capacity(comm).check(count, "it", InputError)
        cells = whole.cells if whole else np.zeros((0, dim + 1), np.int64)
        points = whole.points if whole else np.zeros((0, dim))
        # Halfway along an edge is near enough to the centre.
        centres = (points.take(cells[:, 0], axis=0) + points.take(cells[:, -1], axis=0)) / 2
        self._mesh, self._move = distribute(comm, cells, points, centres)
        self._moves = comm.bcast(whole and whole.wet.moves)
        parents = self._move(whole.wet.mesh.parents if whole else np.zeros(0, np.int64))
        self._fetch = RowFetcher(comm, whole.wet.is_wet.size if whole else 0, parents)

    def _on_root(self, action: Callable[[], T]) -> T | None:
        # flopy turns on every library's notices of deprecation.
        with collectively(self._comm, slow=True), warnings.catch_warnings(action="ignore"):
            return formats.guarded(action) if self._comm.rank == 0 else None

    def _by_cell(self, values: Array | None) -> Array:
        return self._fetch(np.zeros((0, 1)) if values is None else values.reshape(-1, 1))

    def domain(self) -> Domain:
        whole, comm, wanted = self._whole, self._comm, self._wanted.request.fields
        names, arrays, times = comm.bcast(
            whole and (whole.names, list(whole.arrays), [step.time for step in whole.steps])
        )
        fields = {
            name: to_function(
                self._mesh, Field(self._by_cell(whole and whole.arrays[name]), 0), name
            )
            for name in arrays
            if wanted is None or name in wanted
        }
        markers = self._by_cell(whole and whole.markers)[:, 0].astype(np.int32)
        tags = to_tags(self._mesh, self._mesh.topology.dim, markers)
        steps = [self._fields(index) for index in range(len(times))]
        for message in filter(None, comm.bcast(whole and [*whole.warnings, whole.worst[1]])):
            warn(f"{self._path.name}: {message}")
        data, is_timed = self._coefficients(steps, times)
        evaporating, sinks = comm.bcast(whole and (whole.evaporating, whole.sinks))
        exchanges = [
            Exchange(
                name=name,
                gain=data[name, "gain"],
                loss=data[name, "loss"],
                value=None if name == STORAGE else 0,
                takes=name not in evaporating,
                auxiliaries={
                    key[2]: each for key, each in data.items() if key[:2] == (name, "auxiliary")
                },
            )
            for name, *kind in data
            if kind == ["gain"]
        ]
        flow = StoredFlow(
            velocity=data["velocity",], thickness=data["weight",], exchanges=exchanges, sinks=sinks
        )
        times = [0.0, *times] * is_timed
        return Domain(self._mesh, tags, cell_names=names, fields=fields, flow=flow, times=times)

    def _coefficients(
        self, steps: list[dict[Any, Field]], times: Sequence[float]
    ) -> tuple[dict[Any, Any], bool]:
        """The fields as coefficients for each unit of saturated volume, and whether they change.

        A step's flows are constant while its water table moves, so their quotient is not.
        """
        pairs = [(step.pop(("first weight",)), step.pop(("weight",))) for step in steps]
        weight = self._series([each for pair in pairs for each in pair], times)
        data: dict[Any, Any] = {("weight",): weight}
        for key in dict.fromkeys(key for step in steps for key in step):
            first = next(step[key] for step in steps if key in step)
            fields = [step.get(key) or first._replace(values=0 * first.values) for step in steps]
            is_rate = key[1:2] != ("auxiliary",)
            # A velocity of zero stays a field, because dispersion is written in terms of it.
            has_values = key == ("velocity",) or any(each.values.any() for each in fields)
            if not any(self._comm.allgather(has_values)):
                data[key] = 0
                continue
            series = self._series([each for each in fields for _ in "ab"], times)
            data[key] = series / weight if is_rate and self._moves else series
        return data, self._moves or len(times) > 1

    def _fields(self, index: int) -> dict[tuple[str, ...], Field]:
        whole, mesh, dim = self._whole, self._mesh, self._mesh.topology.dim

        def flows() -> Any:
            found = whole.wet.flows(step := whole.steps[index])
            message = imbalance_warning(found.imbalance, step.time) or ""
            whole.worst = max(whole.worst, (found.imbalance, message))
            return found

        own = self._on_root(flows)
        keys = self._comm.bcast(own and list(own.by_cell))
        fields = {key: Field(self._by_cell(own and own.by_cell[key]), 0) for key in keys}
        outflows = self._move(own.outflows if own else np.zeros((0, dim + 1)))
        if not self._moves:
            outflows /= fields["weight",].values
        values = np.empty((len(outflows), dim * (dim + 1)))
        corners = compat.cell_nodes(mesh), mesh.geometry.x
        Loops(self._comm).call(
            "velocities_of_outflows", len(values), dim, *corners, outflows, values
        )
        return fields | {("velocity",): Field(values, 1, (dim,))}

    def _series(self, fields: Sequence[Field], times: Sequence[float]) -> Any:
        """A function, or a series of them, from the fields at the start and end of each step."""
        functions = [to_coefficient(self._mesh, fields[0])]
        for before, field in pairwise(fields):
            is_same = all(self._comm.allgather(np.array_equal(before.values, field.values)))
            functions.append(functions[-1] if is_same else to_coefficient(self._mesh, field))
        if functions[-1] is functions[0]:
            return functions[0]
        return time_series(self._mesh, np.repeat([0, *times], 2)[1:-1].tolist(), functions)
