"""From a case's tables to a `Problem`."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import dolfinx
import numpy as np
import ufl

from hpc_asfem.case.box import box_domain
from hpc_asfem.case.casefile import (
    EXAMPLES,
    FILE_KEYS,
    GOAL_DEFAULTS,
    TABLE_ENDINGS,
    TABLE_KEYS,
    Case,
)
from hpc_asfem.case.expressions import Scope, normal_name
from hpc_asfem.errors import InputError, format_point, notify, suggest, warn
from hpc_asfem.groundwater import Fixed, Flow, FlowBoundary, Package, Well
from hpc_asfem.model.species import check_name
from hpc_asfem.parallel import Comm, on_root, total
from hpc_asfem.problem import (
    Boundary,
    Curve,
    Dispersion,
    Domain,
    Goal,
    Problem,
    Source,
    Species,
    Time,
    current_time,
    normal_velocity,
    time_series,
    unknown,
)
from hpc_asfem.settings import GOAL_ONLY, check_choice, check_flag, checked_integer, checked_number

if TYPE_CHECKING:
    from hpc_asfem.case.tables import Series

T = TypeVar("T")
_BUNDLED = "example:"
_AS_GIVEN = ("name", "at", "to", "auxiliary", "takes", "wall", "on", "where")
_ON_BOUNDARY = ("bn", "nx", "ny", "nz")


def build_domain(case: Case, comm: Comm, all_fields: bool = False) -> Domain:
    """Make the box, or read the mesh file with the fields that the case names. Collective."""
    table = case.tables["mesh"]
    options = {key: table[key] for key in FILE_KEYS if key in table}
    if "file" not in table:
        if key := next(iter(options), None):
            raise InputError(f"mesh.{key}: this is for a mesh file, not a box. Remove the key.")
        return box_domain(comm, table["box"], table.get("cells", 10))
    if "box" in table or "cells" in table:
        raise InputError("mesh: it has a `file` and a box. Remove `file`, or `box` and `cells`.")
    from hpc_asfem.meshfiles.formats import is_foam, is_modflow
    from hpc_asfem.meshfiles.read import read_mesh  # SciPy is slow to import.

    if "tag_files" in table:
        names = table["tag_files"] if isinstance(table["tag_files"], list) else [table["tag_files"]]
        options["tag_files"] = [_path(case, "mesh.tag_files", name) for name in names]
    path = _path(case, "mesh.file", table["file"])
    if not isinstance(arrays := table.get("arrays", {}), dict):
        raise InputError('mesh.arrays: give each a name, as in { porosity = "porosity.txt" }.')
    if arrays:
        options["arrays"] = {
            name: given if isinstance(given, list) else _path(case, f"mesh.arrays.{name}", given)
            for name, given in arrays.items()
        }
    if table.get("axisymmetric") is True and is_foam(path):
        options.setdefault("flatten", True)
    if "time" not in case.tables:
        options.setdefault("step", -1)
    all_fields &= table.get("step") != "all" and not is_modflow(path)
    fields = None if all_fields else set(_field_names([case.tables, case.output.integral]))
    return read_mesh(path, comm, fields=fields, **options)


def _field_names(value: Any) -> Iterator[str]:
    if _names_field(value):
        yield value["field"]
    elif isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _field_names(entry)


def _path(case: Case, key: str, name: Any) -> Path:
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"{key}: got {name!r}. Give a file's name in quotes.")
    if name.startswith(_BUNDLED):
        return EXAMPLES / name.removeprefix(_BUNDLED)
    path = case.folder / Path(name).expanduser()
    return path if path.exists() else case.folder / Path(name.replace("\\", "/")).expanduser()


def build_problem(case: Case, domain: Domain, say: Callable[[str], None] | None = None) -> Problem:
    """Build the problem on `domain`, with only the nodal fields that the case uses. Collective.

    `say` is told how each table was read.
    """
    reader = _Reader(case, domain, say)
    tables = case.tables
    arguments = reader.equation(tables["equation"])
    arguments["boundary"] = reader.entries("boundary", tables.get("boundary", []), reader.boundary)
    sources = reader.entries("source", tables.get("source", []), reader.source)
    arguments["sources"] = [source for name, source in sources if name is None]
    arguments["species"] = {
        name: reader.species(name, table, [source for owner, source in sources if owner == name])
        for name, table in tables.get("species", {}).items()
    }
    arguments["curves"] = reader.entries(
        "mesh.curve", tables["mesh"].get("curve", []), reader.curve
    )
    arguments |= reader.site(tables)
    arguments["goal"] = reader.goal("goal", tables["goal"]) if "goal" in tables else None
    arguments["time"] = reader.time(tables["time"]) if "time" in tables else None
    integrals = reader.entries("output.integral", case.output.integral, reader.goal)
    names = [entry["name"] for entry in case.output.integral]
    used = {name: domain.fields[name] for name in sorted(reader.used_fields)}
    if (used or domain.flow) and arguments["time"] and len(domain.times) > 1:
        _check_steps(
            "all" if domain.flow else tables["mesh"].get("step"), domain.times, arguments["time"]
        )
    return Problem(
        replace(domain, fields=used),
        axisymmetric=tables["mesh"].get("axisymmetric", False),
        integrals=dict(zip(names, integrals, strict=True)),
        **arguments,
    )


def _check_steps(step: Any, times: Sequence[float], time: Time) -> None:
    if step is None:
        warn(
            f"the mesh file has {len(times)} time steps, and the fields of the last hold at all "
            'times. Set mesh.step = "all" to follow them, or mesh.step = -1 to confirm this.'
        )
    elif step == "all":
        _check_span("mesh.step: the file", times, time.start, time.end)


def _check_span(what: str, times: Sequence[float], start: float, end: float) -> None:
    if times[0] > start or times[-1] < end:
        warn(
            f"{what} goes from t = {times[0]:g} to {times[-1]:g} only. Before and after that, its "
            "first and last values hold."
        )


class _Reader:
    """Turns the entries of a case into the objects of the API, within the case's definitions."""

    def __init__(self, case: Case, domain: Domain, say: Callable[[str], None] | None) -> None:
        self._case, self._domain, self._say = case, domain, say
        tables = case.tables
        self._origins: dict[Any, str] = {}
        self.used_fields: set[str] = set()
        coordinates = [*ufl.SpatialCoordinate(domain.mesh), 0.0, 0.0]
        self._scope = Scope(dict(zip("xyz", coordinates, strict=False)))
        defined, self._species = tables.get("define", {}), tables.get("species", {})
        # A case may define these two names for itself.
        own = {"t": current_time(domain.mesh), "u": unknown(domain.mesh)}
        self._scope = self._scope.including({n: v for n, v in own.items() if n not in defined})
        for name in self._species:
            check_name(name, (*defined, *self._scope.terms, *_ON_BOUNDARY, "exact"))
            self._scope = self._scope.including({normal_name(name): unknown(domain.mesh, name)})
        definitions = {
            name: self._definition(f"define.{name}", value) for name, value in defined.items()
        }
        keys = {}
        self._exact = tables["equation"].get("exact")
        if "exact" not in definitions and isinstance(self._exact, str | int | float):
            keys["exact"] = "equation.exact"
            definitions["exact"] = self._definition("equation.exact", self._exact)
        self._parameters = dict.fromkeys(_parameter_names(tables))
        self._scope.define(definitions, keys, self._stand_in)
        on_boundary = [normal_velocity(domain.mesh), *ufl.FacetNormal(domain.mesh), 0.0, 0.0]
        self._boundary_scope = self._scope.including(
            dict(zip(_ON_BOUNDARY, on_boundary, strict=False))
        )
        # A boundary must be found at x = 0.1 even if the file has that in single precision.
        self._boundary_scope.rounding = domain.rounding

    def _stand_in(self, name: str, value: Any) -> Any:
        if name not in self._parameters:
            return value
        if not isinstance(value, float):
            raise InputError(
                f"goal.sensitivities: define.{name} is not a number of its own: it is a condition, "
                "or depends on place, time or another name in this list. List the numbers in it."
            )
        self._parameters[name] = dolfinx.fem.Constant(self._domain.mesh, value)
        return self._parameters[name]

    def _definition(self, key: str, value: Any) -> Any:
        if isinstance(value, str):
            return value
        if _names_table(value):
            return self._series(key, value)
        if _names_field(value):
            field = self._field(key, value)
            if field.ufl_shape:
                raise InputError(f"{key}: the field has several components. Add `component`.")
            return field
        return checked_number(key, value, -1e300)

    def _field(self, key: str, reference: Mapping[str, Any]) -> Any:
        name, fields = reference["field"], self._domain.series or self._domain.fields
        if name not in fields:
            raise InputError(
                f"{key}: the mesh has no nodal field '{name}'. {suggest(name, fields)}"
            )
        if name not in self.used_fields:
            for function in getattr(fields[name], "functions", [fields[name]]):
                self._check_finite(key, name, function)
        self.used_fields.add(name)
        if "component" not in reference:
            return fields[name]
        if len(shape := fields[name].ufl_shape) != 1:
            raise InputError(f"{key}.component: the field '{name}' is no vector. Remove the key.")
        return fields[name][
            checked_integer(f"{key}.component", reference["component"], 0, shape[0] - 1)
        ]

    def _series(self, key: str, reference: Mapping[str, Any]) -> Any:
        from hpc_asfem.case.tables import read_series  # Most runs need not load it.

        path, mesh = _path(self._case, f"{key}.table", reference["table"]), self._domain.mesh
        comm: Any = mesh.comm
        if name := min(reference.keys() - TABLE_KEYS, default=None):
            raise InputError(f"{key}.{name}: this key is not known. {suggest(name, TABLE_KEYS)}")
        span = self._case.tables.get("time", {})
        start, end = (checked_number(f"time.{k}", span.get(k, 0), -1e300) for k in ("start", "end"))
        series = on_root(comm, lambda: read_series(key, path, reference, end or math.inf))
        self._report(key, path.name, series)
        if span:
            _check_span(f"{key}: {path.name}", series.times, start, end)
        try:
            return time_series(mesh, series.times, series.values)
        except InputError as error:
            raise InputError(f"{key}: in {path.name}, {error}") from None

    def _report(self, key: str, name: str, series: "Series") -> None:
        if self._say:
            self._say(f"{key}: {name}: {series.description}")
        for notice in series.notices:
            notify(f"{key}: in {name}, {notice}")
        if series.origin:
            self._origins.setdefault(series.origin, name)
        if len(self._origins) > 1:
            both = " and ".join(f"{each} in {file}" for each, file in self._origins.items())
            raise InputError(f"{key}: t = 0 would be {both}. Give each table the same `origin`.")

    def time(self, table: Mapping[str, Any]) -> Time:
        if "end" not in table:
            raise InputError("time: it has no `end`. Give the time to run to.")
        initial = self.coefficient("time.initial", table.get("initial", 0))
        return Time(**{**table, "initial": initial})

    def _check_finite(self, key: str, name: str, function: Any) -> None:
        mesh = self._domain.mesh
        comm: Any = mesh.comm
        bad = ~np.isfinite(function.x.array.reshape(-1, function.function_space.dofmap.bs)).all(
            axis=1
        )
        if total(comm, bad):
            points = function.function_space.tabulate_dof_coordinates()[bad, : mesh.topology.dim]
            place = min(point for part in comm.allgather(points[:1].tolist()) for point in part)
            raise InputError(
                f"{key}: the field '{name}' in {self._case.tables['mesh'].get('file')} is NaN, "
                f"infinite or missing at {format_point(place)}. Check that the solver that wrote "
                "it converged, or pick an earlier mesh.step."
            )

    def coefficient(self, key: str, value: Any, scope: Scope | None = None) -> Any:
        if value == "exact" and "exact" not in self._scope.terms and isinstance(self._exact, dict):
            return self.coefficient("equation.exact", self._exact) if key != "equation.exact" else 0
        if isinstance(value, str):
            return (scope or self._scope).number(key, value)
        if isinstance(value, list):
            return [self.coefficient(f"{key}[{i}]", entry, scope) for i, entry in enumerate(value)]
        if _names_field(value):
            return self._field(key, value)
        if _names_table(value):
            return self._series(key, value)
        if isinstance(value, dict):
            return {tag: self.coefficient(f"{key}.{tag}", v, scope) for tag, v in value.items()}
        return checked_number(key, value, -1e300)

    def _place(self, key: str, table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
        place: dict[str, Any] = {}
        if "on" in table:
            tags = table["on"] if isinstance(table["on"], list) else [table["on"]]
            place["on"] = [int(t) if isinstance(t, float) and t.is_integer() else t for t in tags]
            if not tags or not all(type(tag) in (str, int) for tag in place["on"]):
                raise InputError(f"{key}.on: give a tag's name or number, or a list of them.")
        if "where" in table:
            place["where"] = scope.condition(f"{key}.where", str(table["where"]))
        return place

    def species(self, name: str, table: Mapping[str, Any], sources: list[Source]) -> Species:
        key, own = f"species.{name}", copy.copy(self)
        if "exact" in table:
            own._exact = table["exact"]
        if isinstance(table.get("exact"), str | int | float):
            exact = self.coefficient(f"{key}.exact", table["exact"])
            own._scope, own._boundary_scope = (
                s.replacing("exact", exact) for s in (self._scope, self._boundary_scope)
            )
        entries = own.entries(f"{key}.boundary", table.get("boundary", []), own.boundary)
        data = own.equation({k: v for k, v in table.items() if k != "boundary"}, key)
        return Species(**data, boundary=entries, sources=sources)

    def equation(self, table: Mapping[str, Any], home: str = "equation") -> dict[str, Any]:
        found = {}
        for name, value in table.items():
            key = f"{home}.{name}"
            if name == "dispersion":
                names = ["longitudinal", "transverse", "vertical"]
                least = min(self._domain.mesh.topology.dim, 2)
                count = len(value) if isinstance(value, Mapping) else 0
                lengths = _with_keys(key, value, *names[: max(count, least)])
                found[name] = Dispersion(*(self.coefficient(*length) for length in lengths))
            elif name in ("conservative", "incompressible", "mobile", "bounds"):
                found[name] = value
            else:
                found[name] = self.coefficient(key, value)
        return found

    def entries(self, key: str, tables: Sequence[Any], read: Callable[[str, Any], T]) -> list[T]:
        return [read(f"{key}[{index}]", table) for index, table in enumerate(tables)]

    def boundary(self, key: str, entry: Mapping[str, Any]) -> Boundary:
        return self._entry(Boundary, (), key, entry)

    def source(self, key: str, entry: Mapping[str, Any]) -> tuple[str | None, Source]:
        """Read a point source, and the name of its species."""
        entry = dict(entry)
        name = entry.pop("species", None)
        if name is not None or self._species:
            check_choice(f"{key}.species", name, list(self._species))
        (_, place), rate = _with_keys(key, entry, "at", "rate")
        return name, Source(place, self.coefficient(*rate))

    def site(self, tables: Mapping[str, Any]) -> dict[str, Any]:
        """Read the wells, packages, fixed values, thickness and flow, as arguments of `Problem`."""

        def entries(kind: Callable[..., T], key: str, given: Any, *needed: str) -> list[T]:
            return self.entries(key, given, partial(self._entry, kind, needed))

        found: dict[str, Any] = {
            "wells": entries(Well, "well", tables.get("well", []), "name", "at", "water"),
            "packages": entries(Package, "package", tables.get("package", []), "name"),
            "fixed": entries(Fixed, "fixed", tables.get("fixed", []), "value"),
        }
        if "thickness" in tables["mesh"]:
            found["thickness"] = self.coefficient("mesh.thickness", tables["mesh"]["thickness"])
        if "flow" in tables:
            flow = dict(tables["flow"])
            boundary = entries(FlowBoundary, "flow.boundary", flow.pop("boundary", []))
            kind = partial(Flow, boundary=boundary)
            found["flow"] = self._entry(kind, ["conductivity"], "flow", flow)
        return found

    def _entry(
        self, kind: Callable[..., T], needed: Sequence[str], key: str, table: Mapping[str, Any]
    ) -> T:
        for name in needed:
            if name not in table:
                raise InputError(f"{key}: it has no `{name}`. Give it one.")
        scope = self._boundary_scope if "boundary" in key else self._scope
        data = {
            name: value if name in _AS_GIVEN else self.coefficient(f"{key}.{name}", value, scope)
            for name, value in table.items()
        }
        data |= self._place(key, table, scope)
        return kind(**data, key=key)

    def curve(self, key: str, entry: Mapping[str, Any]) -> Curve:
        _, zero = _with_keys(key, entry, "on", "zero")
        return Curve(zero=self.coefficient(*zero), **self._place(key, entry, self._scope))

    def goal(self, key: str, table: Mapping[str, Any]) -> Goal:
        table = {**GOAL_DEFAULTS, **table}
        scope = self._scope if table["over"] == "cells" else self._boundary_scope
        check_flag(f"{key}.mean", table["mean"])
        exact = self.coefficient(f"{key}.exact", table["exact"]) if "exact" in table else None
        if not isinstance(exact, float | None):
            raise InputError(f"{key}.exact: it is the goal's value. Give a number.")
        data = self._place(key, table, scope)
        data["weight"] = self.coefficient(f"{key}.weight", table["weight"], scope)
        data |= {k: table[k] for k in (*GOAL_ONLY, "well", "over", "mean", "flux") if k in table}
        if "sensitivities" in table:
            data["sensitivities"] = self._parameters
        return Goal(exact=exact, key=key, **data)


def _parameter_names(tables: Mapping[str, Any]) -> list[str]:
    names = tables.get("goal", {}).get("sensitivities", [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError('goal.sensitivities: give a list of names under [define], as ["k"].')
    names = list(map(normal_name, names))
    for name in names:
        check_choice("goal.sensitivities", name, list(map(normal_name, tables.get("define", ()))))
    return names


def _with_keys(key: str, table: Any, *names: str) -> list[tuple[str, Any]]:
    """Give the full key and the value of each name. The table must have just these names."""
    if not isinstance(table, Mapping) or set(table) != set(names):
        raise InputError(f"{key}: got {table!r:.60}. Give it the keys {' and '.join(names)}.")
    return [(f"{key}.{name}", table[name]) for name in names]


def _names_table(value: Any) -> bool:
    """Tell whether a value refers to a table's file, and not to a region called "table"."""
    name = value.get("table") if isinstance(value, dict) else None
    return isinstance(name, str) and (name.lower().endswith(TABLE_ENDINGS) or "column" in value)


def _names_field(value: Any) -> bool:
    is_table = isinstance(value, dict) and set(value) <= {"field", "component"}
    return is_table and isinstance(value.get("field"), str)
