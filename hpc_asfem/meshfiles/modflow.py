"""A finished MODFLOW 6 run becomes a distributed `Domain` with its flow."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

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
from hpc_asfem.meshfiles.modflow_flows import Flows, WetCells
from hpc_asfem.meshfiles.modflow_periods import Periods
from hpc_asfem.meshfiles.raw import Request, whole_numbers
from hpc_asfem.meshfiles.tags import Names
from hpc_asfem.parallel import Array, Comm, total
from hpc_asfem.problem import Domain, time_series
from hpc_asfem.settings import refuse_clashes
from hpc_asfem.text import decode

#: Steps that differ by less than this share of their largest values differ only by rounding.
_SAME_FLOW = 1e-10
Fields = dict[Any, Field]


@dataclass
class _Outline:
    """An outline has all that does not change in time. Only rank 0 has rows in its arrays."""

    points: Array
    cells: Array
    parents: Array
    """Each simplex lies in this cell of the model. `markers` and `arrays` are by those cells."""
    markers: Array
    arrays: dict[str, Array]
    names: Names
    times: list[float]
    water_table_moves: bool
    evaporating: set[str]
    sinks: list[str]


def _contents(path: Path, request: Request, given: Mapping[str, Any]) -> Iterator[Any]:
    """Read a whole model, and yield its outline, the flows of each step, and then its warnings."""
    model = FlowModel(path)
    steps, plan = model.steps(), Plan(model.points, model.starts, model.corners)
    periods = Periods(model, plan.areas, steps)
    if request.wants_all_steps:
        steps = _distinct(periods.in_time())
    else:
        index = request.pick_step([s.time for s in steps]) if len(_distinct(steps)) > 1 else -1
        steps = [periods.alone(steps[index])]
    wet = WetCells(model, plan, steps)
    arrays = _arrays(model, steps[-1], request, given)
    markers, names = _tags(wet.is_wet, model.zones, arrays, request.tags)
    yield _Outline(
        wet.mesh.points,
        wet.mesh.cells,
        wet.mesh.parents,
        markers,
        {name: arrays[name] for name in arrays if request.fields is None or name in request.fields},
        names,
        [step.time for step in steps],
        wet.moves,
        model.evaporating,
        [name for name, kind in model.types.items() if kind in ("evt", "drn")],
    )
    yield from map(wet.flows, steps)
    yield [periods.imbalance.warning, *_unfollowed(model), wet.imbalance.warning]


def _arrays(
    model: FlowModel, last: Step, request: Request, given: Mapping[str, Any]
) -> dict[str, Array]:
    """Collect the model's own arrays and the `given` ones, and refuse a request for any other."""
    wanted = request.fields or ()
    found = {"top": model.top, "bottom": model.bottom, "head": last.head}
    found |= {name: _array(name, each, model.shape) for name, each in given.items()}
    if "porosity" in wanted and "porosity" not in found:
        found["porosity"] = model.porosity()
    arrays = {name: each for name, each in found.items() if each is not None}
    for name in (*wanted, *request.tags):
        if name not in arrays:
            raise InputError(
                f"it has no array '{name}'. Give one in mesh.arrays. {suggest(name, arrays)}"
            )
    return arrays


def _tags(
    is_wet: Array, idomain: Array, arrays: dict[str, Array], tags: Sequence[str]
) -> tuple[Array, Names]:
    """Give each pair of layer and zone a marker. Zones are those of IDOMAIN, or of a tag array."""
    zones = whole_numbers(tags[0], arrays[tags[0]][is_wet]) if tags else idomain[is_wet]
    values, which = np.unique(zones, return_inverse=True)
    markers = np.zeros(is_wet.shape, np.int32)
    markers[is_wet] = np.nonzero(is_wet)[0] * len(values) + which + 1
    names: Names = {}
    for marker in np.unique(markers[is_wet]).tolist():
        layer, zone = divmod(marker - 1, len(values))
        names.setdefault(f"layer{layer + 1}", []).append(marker)
        if tags or len(values) > 1:
            names.setdefault(f"zone{values[zone]}", []).append(marker)
    return markers, names


def _unfollowed(model: FlowModel) -> Iterator[str]:
    """Yield warnings about solute that MODFLOW's transport would follow outside the aquifer."""
    if "mvr" in model.files:
        yield "water that the mover passes on brings only the value of the package that takes it."
    for name, body in model.bodies.items():
        yield (
            f"in '{name}', {body} takes water from some cells and gives it to others. Its solute "
            "is not followed: that water brings only the package's value, which is 0 unless a "
            "[[package]] entry gives one."
        )
    for name in sorted(model.partly_evaporating):
        yield (
            f"its transport model limits the u that '{name}' takes by AUXMIXED, and only a limit "
            "of 0 is supported. The package takes the u that is there, or with `takes = false` "
            "none."
        )


def _distinct(steps: Sequence[Step]) -> list[Step]:
    """Keep the last of each run of steps with the same flow."""

    def parts(step: Step) -> dict[Any, Array]:
        found: dict[Any, Array] = {
            "connections": step.connections,
            "first thickness": step.first_thickness,
            "thickness": step.thickness,
        }
        return {key: each for key, each in found.items() if each is not None} | step.waters

    def is_same(first: dict[Any, Array], second: dict[Any, Array]) -> bool:
        return first.keys() == second.keys() and all(
            np.abs(each - second[key]).max() <= _SAME_FLOW * np.abs(each).max()
            for key, each in first.items()
        )

    pairs = pairwise(steps)
    return [step for step, later in pairs if not is_same(parts(step), parts(later))] + [steps[-1]]


def _array(name: str, given: Any, shape: tuple[int, int]) -> Array:
    """Read an array that has a number for each cell, each column or each layer."""
    if isinstance(given, str | os.PathLike):
        formats.check_file(path := Path(given))
        given = np.load(path) if path.suffix == ".npy" else _numbers(name, path)
    values = np.asarray(given, float)
    for layout in (shape, (1, shape[1]), (shape[0], 1)):
        if values.size == np.prod(layout):
            return np.full(shape, values.reshape(layout))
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


def read(comm: Comm, path: Path, request: Request, arrays: Mapping[str, Any]) -> Domain:
    """Read a model on rank 0, and distribute its mesh and its flow. Collective.

    `arrays` has further fields, as files or arrays with a number for each cell, column or layer.
    """
    clashes = {
        "mesh.tag_files": request.tag_files,
        "mesh.scale": request.scale != 1,
        "mesh.merge": not request.merge,
        "mesh.flatten": request.flatten,
    }
    refuse_clashes("a MODFLOW model", clashes)
    contents = _contents(path, request, arrays)
    outline: _Outline = formats.read_on_root(comm, next, contents)
    points, cells = outline.points, outline.cells
    Capacity(comm).check(total(comm, len(cells)), "it", InputError)
    # Halfway along an edge is near enough to the centre.
    centres = (points.take(cells[:, 0], axis=0) + points.take(cells[:, -1], axis=0)) / 2
    mesh, move = distribute(comm, cells, points, centres)
    fetch = RowFetcher(comm, outline.markers.size, move(outline.parents))

    def on_simplices(by_cell: dict[Any, Array]) -> Fields:
        """Give each simplex the values that rank 0 has for the model's cell around it."""
        return {key: Field(fetch(values.reshape(-1, 1)), 0) for key, values in by_cell.items()}

    steps = []
    for _ in outline.times:
        flows: Flows = formats.read_on_root(comm, next, contents)
        step, outflows = on_simplices(flows.by_cell), move(flows.outflows)
        if not outline.water_table_moves:
            outflows /= step["weight",].values
        steps.append(step | {("velocity",): _velocity(comm, mesh, outflows)})
    messages: list[str] = formats.read_on_root(comm, next, contents)
    for message in filter(None, messages):
        warn(f"{path.name}: {message}")
    fields = on_simplices(outline.arrays)
    changes = outline.water_table_moves or len(steps) > 1
    return Domain(
        mesh,
        to_tags(mesh, mesh.topology.dim, fetch(outline.markers.ravel())),
        cell_names=outline.names,
        fields={name: to_function(mesh, field, name) for name, field in fields.items()},
        flow=_stored_flow(comm, mesh, steps, outline),
        times=[0.0, *outline.times] if changes else [],
    )


def _velocity(comm: Comm, mesh: Any, outflows: Array) -> Field:
    """Find the lowest-order Raviart-Thomas field with these flows out of each simplex."""
    dim = mesh.topology.dim
    values = np.empty((len(outflows), dim * (dim + 1)))
    corners = compat.cell_nodes(mesh), mesh.geometry.x
    Loops(comm).call("velocities_of_outflows", len(values), dim, *corners, outflows, values)
    return Field(values, 1, (dim,))


def _stored_flow(comm: Comm, mesh: Any, steps: list[Fields], outline: _Outline) -> StoredFlow:
    """Turn the steps' fields into coefficients for each unit of saturated volume. Collective.

    A step's flows are constant while its water table moves, so their quotient is not.
    """

    def series(fields: Sequence[Field]) -> Any:
        """Make one coefficient of the fields at the start and at the end of each step."""
        functions = [to_coefficient(mesh, fields[0])]
        for before, field in pairwise(fields):
            is_same = all(comm.allgather(np.array_equal(before.values, field.values)))
            functions.append(functions[-1] if is_same else to_coefficient(mesh, field))
        if functions[-1] is functions[0]:
            return functions[0]
        return time_series(mesh, np.repeat([0, *outline.times], 2)[1:-1].tolist(), functions)

    weight = series([step.pop((key,)) for step in steps for key in ("first weight", "weight")])
    data: dict[Any, Any] = {}
    for key, example in {key: field for step in steps for key, field in step.items()}.items():
        fields = [step.get(key) or example._replace(values=0 * example.values) for step in steps]
        # A velocity of zero stays a field, because dispersion is written in terms of it.
        has_values = key == ("velocity",) or any(each.values.any() for each in fields)
        data[key] = 0
        if any(comm.allgather(has_values)):
            data[key] = series([each for each in fields for _ in ("start", "end")])
            if outline.water_table_moves and key[1:2] != ("auxiliary",):
                data[key] /= weight
    exchanges = [
        Exchange(
            name=name,
            gain=data[name, "gain"],
            loss=data[name, "loss"],
            value=None if name == STORAGE else 0,
            takes=name not in outline.evaporating,
            auxiliaries={
                key[2]: each for key, each in data.items() if key[:2] == (name, "auxiliary")
            },
        )
        for name, *kind in data
        if kind == ["gain"]
    ]
    return StoredFlow(
        velocity=data["velocity",], thickness=weight, exchanges=exchanges, sinks=outline.sinks
    )
