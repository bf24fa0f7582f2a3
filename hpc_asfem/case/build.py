"""From a case's tables to a `Problem`."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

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

#: A table of a case file maps its keys to their values.
Table = Mapping[str, Any]
_BUNDLED = "example:"
#: The values of these keys are names, flags, points or plain numbers, and never coefficients.
_AS_GIVEN = (
    "name",
    "at",
    "to",
    "auxiliary",
    "takes",
    "wall",
    "conservative",
    "incompressible",
    "mobile",
    "bounds",
    "well",
    "over",
    "mean",
    *GOAL_ONLY,
)
_ON_BOUNDARY = ("bn", "nx", "ny", "nz")


def build_domain(case: Case, comm: Comm, all_fields: bool = False) -> Domain:
    """Make the box, or read the mesh file with the fields that the case names. Collective."""
    table = case.tables["mesh"]
    options = {key: table[key] for key in FILE_KEYS if key in table}
    if "file" not in table:
        for key in options:
            raise InputError(f"mesh.{key}: this is for a mesh file, not a box. Remove the key.")
        return box_domain(comm, table["box"], table.get("cells", 10))
    if "box" in table or "cells" in table:
        raise InputError("mesh: it has a `file` and a box. Remove `file`, or `box` and `cells`.")
    from hpc_asfem.meshfiles.formats import is_foam, is_modflow
    from hpc_asfem.meshfiles.read import read_mesh  # SciPy is slow to import.

    if "tag_files" in table:
        names = _listed(table["tag_files"])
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
    wanted = None if all_fields else set(_field_names([case.tables, case.output.integral]))
    return read_mesh(path, comm, fields=wanted, **options)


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
    reader, tables, mesh = _Reader(case, domain, say), case.tables, case.tables["mesh"]
    arguments = reader.arguments("equation", tables["equation"])
    sources = [reader.source(*each) for each in _indexed("source", tables.get("source"))]
    integrals = _indexed("output.integral", case.output.integral)
    arguments |= {
        "boundary": reader.entries(Boundary, "boundary", tables.get("boundary")),
        "sources": [source for owner, source in sources if owner is None],
        "species": {
            name: reader.species(name, table, [each for owner, each in sources if owner == name])
            for name, table in tables.get("species", {}).items()
        },
        "curves": [reader.curve(*each) for each in _indexed("mesh.curve", mesh.get("curve"))],
        "wells": reader.entries(Well, "well", tables.get("well")),
        "packages": reader.entries(Package, "package", tables.get("package")),
        "fixed": reader.entries(Fixed, "fixed", tables.get("fixed")),
        "integrals": {table["name"]: reader.goal(key, table) for key, table in integrals},
    }
    if "thickness" in mesh:
        arguments["thickness"] = reader.coefficient("mesh.thickness", mesh["thickness"])
    if "flow" in tables:
        arguments["flow"] = reader.entry(Flow, "flow", tables["flow"])
    if "goal" in tables:
        arguments["goal"] = reader.goal("goal", tables["goal"])
    if "time" in tables:
        arguments["time"] = time = reader.time(tables["time"], case.output.probes)
        if (reader.used_fields or domain.flow) and len(domain.times) > 1:
            if domain.flow or mesh.get("step") == "all":
                _check_span("mesh.step: the file", domain.times, time.start, time.end)
            elif "step" not in mesh:
                warn(
                    f"the mesh file has {len(domain.times)} time steps, and the fields of the last "
                    'hold at all times. Set mesh.step = "all" to follow them, or mesh.step = -1 to '
                    "confirm this."
                )
    used = {name: domain.fields[name] for name in sorted(reader.used_fields)}
    return Problem(
        replace(domain, fields=used), axisymmetric=mesh.get("axisymmetric", False), **arguments
    )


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
        mesh: Any = domain.mesh
        self._mesh, tables = mesh, case.tables
        self._origins: dict[Any, str] = {}
        self.used_fields: set[str] = set()
        coordinates = [*ufl.SpatialCoordinate(mesh), 0.0, 0.0]
        defined, self._species = tables.get("define", {}), tables.get("species", {})
        # A case may define these two names for itself.
        own = {"t": current_time(mesh), "u": unknown(mesh)}
        names: dict[str, Any] = {name: value for name, value in own.items() if name not in defined}
        names.update(zip("xyz", coordinates, strict=False))
        for name in self._species:
            check_name(name, (*defined, *Scope(names).terms, *_ON_BOUNDARY, "exact"))
            names.setdefault(normal_name(name), unknown(mesh, name))
        self._scope = Scope(names)
        definitions = {f"define.{name}": value for name, value in defined.items()}
        self._exact = tables["equation"].get("exact")
        if "exact" not in defined and isinstance(self._exact, str | int | float):
            definitions["equation.exact"] = self._exact
        definitions = {key: self._definition(key, value) for key, value in definitions.items()}
        self._parameters = dict.fromkeys(_parameter_names(tables))
        self._scope.define(definitions, self._stand_in)
        on_boundary = [normal_velocity(mesh), *ufl.FacetNormal(mesh), 0.0, 0.0]
        names = dict(zip(_ON_BOUNDARY, on_boundary, strict=False))
        # A boundary must be found at x = 0.1 even if the file has that in single precision.
        self._boundary_scope = Scope(names | self._scope.terms, domain.rounding)

    def _stand_in(self, name: str, value: Any) -> Any:
        if name not in self._parameters:
            return value
        if not isinstance(value, float):
            raise InputError(
                f"goal.sensitivities: define.{name} is not a number of its own: it is a condition, "
                "or depends on place, time or another name in this list. List the numbers in it."
            )
        self._parameters[name] = dolfinx.fem.Constant(self._mesh, value)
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

    def _field(self, key: str, reference: Table) -> Any:
        name, known = reference["field"], self._domain.series or self._domain.fields
        if name not in known:
            raise InputError(f"{key}: the mesh has no nodal field '{name}'. {suggest(name, known)}")
        field = known[name]
        if name not in self.used_fields:
            for function in getattr(field, "functions", [field]):
                self._check_finite(key, name, function)
        self.used_fields.add(name)
        if "component" not in reference:
            return field
        if len(shape := field.ufl_shape) != 1:
            raise InputError(f"{key}.component: the field '{name}' is no vector. Remove the key.")
        return field[checked_integer(f"{key}.component", reference["component"], 0, shape[0] - 1)]

    def _series(self, key: str, reference: Table) -> Any:
        from hpc_asfem.case.tables import read_series  # Most runs need not load it.

        path = _path(self._case, f"{key}.table", reference["table"])
        for name in sorted(reference.keys() - TABLE_KEYS):
            raise InputError(f"{key}.{name}: this key is not known. {suggest(name, TABLE_KEYS)}")
        span = self._case.tables.get("time", {})
        start, end = (checked_number(f"time.{k}", span.get(k, 0), -1e300) for k in ("start", "end"))
        series = on_root(
            self._mesh.comm, lambda: read_series(key, path, reference, end or math.inf)
        )
        if self._say:
            self._say(f"{key}: {path.name}: {series.description}")
        for notice in series.notices:
            notify(f"{key}: in {path.name}, {notice}")
        if series.origin:
            self._origins.setdefault(series.origin, path.name)
        if len(self._origins) > 1:
            both = " and ".join(f"{each} in {file}" for each, file in self._origins.items())
            raise InputError(f"{key}: t = 0 would be {both}. Give each table the same `origin`.")
        if span:
            _check_span(f"{key}: {path.name}", series.times, start, end)
        try:
            return time_series(self._mesh, series.times, series.values)
        except InputError as error:
            raise InputError(f"{key}: in {path.name}, {error}") from None

    def time(self, table: Table, probes: Sequence[Sequence[float]]) -> Time:
        if "end" not in table:
            raise InputError("time: it has no `end`. Give the time to run to.")
        initial = self.coefficient("time.initial", table.get("initial", 0))
        return Time(**{**table, "initial": initial}, probes=probes)

    def _check_finite(self, key: str, name: str, function: Any) -> None:
        comm, space = self._mesh.comm, function.function_space
        bad = ~np.isfinite(function.x.array.reshape(-1, space.dofmap.bs)).all(axis=1)
        if total(comm, bad):
            points = space.tabulate_dof_coordinates()[bad, : self._mesh.topology.dim]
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
            return [self.coefficient(own, entry, scope) for own, entry in _indexed(key, value)]
        if _names_field(value):
            return self._field(key, value)
        if _names_table(value):
            return self._series(key, value)
        if isinstance(value, dict):
            return {tag: self.coefficient(f"{key}.{tag}", v, scope) for tag, v in value.items()}
        return checked_number(key, value, -1e300)

    def arguments(self, key: str, table: Table, scope: Scope | None = None) -> dict[str, Any]:
        """Convert the values of any table, each by what its key means in all tables."""
        found = dict(table)
        for name, value in table.items():
            own = f"{key}.{name}"
            if name == "on":
                found[name] = _tags(own, value)
            elif name == "where":
                found[name] = (scope or self._scope).condition(own, str(value))
            elif name == "boundary":
                found[name] = self.entries(FlowBoundary if key == "flow" else Boundary, own, value)
            elif name == "dispersion":
                count = len(value) if isinstance(value, Mapping) else 0
                count = max(count, min(self._mesh.topology.dim, 2))
                _require_keys(own, value, *("longitudinal", "transverse", "vertical")[:count])
                found[name] = Dispersion(**self.arguments(own, value))
            elif name not in _AS_GIVEN:
                found[name] = self.coefficient(own, value, scope)
        return found

    def entry(self, kind: Any, key: str, table: Table) -> Any:
        """Make an object of a class of the API, whose fields without a default are needed."""
        for each in fields(kind):
            if each.default is MISSING and each.name not in table:
                raise InputError(f"{key}: it has no `{each.name}`. Give it one.")
        scope = self._boundary_scope if "boundary" in key else self._scope
        return kind(**self.arguments(key, table, scope), key=key)

    def entries(self, kind: Any, key: str, tables: Any) -> list[Any]:
        return [self.entry(kind, *each) for each in _indexed(key, tables)]

    def species(self, name: str, table: Table, sources: list[Source]) -> Species:
        key, own = f"species.{name}", copy.copy(self)
        own._exact = table.get("exact", self._exact)
        if isinstance(table.get("exact"), str | int | float):
            exact = {"exact": self.coefficient(f"{key}.exact", table["exact"])}
            own._scope, own._boundary_scope = (
                Scope(s.terms | exact, s.rounding) for s in (self._scope, self._boundary_scope)
            )
        return Species(**own.arguments(key, table), sources=sources)

    def source(self, key: str, table: Table) -> tuple[str | None, Source]:
        """Read a point source, and the name of its species."""
        table = dict(table)
        name = table.pop("species", None)
        if name is not None or self._species:
            check_choice(f"{key}.species", name, list(self._species))
        _require_keys(key, table, "at", "rate")
        return name, Source(**self.arguments(key, table))

    def curve(self, key: str, table: Table) -> Curve:
        _require_keys(key, table, "on", "zero")
        return Curve(**self.arguments(key, table))

    def goal(self, key: str, table: Table) -> Goal:
        table = {**GOAL_DEFAULTS, **table}
        table.pop("name", None)
        is_flux = table.pop("flux", False)  # Elsewhere this key has a coefficient.
        check_flag(f"{key}.mean", table["mean"])
        scope = self._scope if table["over"] == "cells" else self._boundary_scope
        data = self.arguments(key, table, scope)
        if not isinstance(data.get("exact"), float | None):
            raise InputError(f"{key}.exact: it is the goal's value. Give a number.")
        if "sensitivities" in table:
            data["sensitivities"] = self._parameters
        return Goal(**data, flux=is_flux, key=key)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _indexed(key: str, entries: Any) -> list[tuple[str, Any]]:
    """Pair each entry of a list, which may be None, with its own key."""
    return [(f"{key}[{index}]", entry) for index, entry in enumerate(entries or ())]


def _tags(key: str, given: Any) -> list[Any]:
    tags = [int(t) if isinstance(t, float) and t.is_integer() else t for t in _listed(given)]
    if not tags or not all(type(tag) in (str, int) for tag in tags):
        raise InputError(f"{key}: give a tag's name or number, or a list of them.")
    return tags


def _parameter_names(tables: Table) -> list[str]:
    names = tables.get("goal", {}).get("sensitivities", [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError('goal.sensitivities: give a list of names under [define], as ["k"].')
    names = list(map(normal_name, names))
    for name in names:
        check_choice("goal.sensitivities", name, list(map(normal_name, tables.get("define", ()))))
    return names


def _require_keys(key: str, table: Any, *names: str) -> None:
    """Refuse anything but a table with just these keys."""
    if not isinstance(table, Mapping) or set(table) != set(names):
        raise InputError(f"{key}: got {table!r:.60}. Give it the keys {' and '.join(names)}.")


def _names_table(value: Any) -> bool:
    """Tell whether a value refers to a table's file, and not to a region called "table"."""
    name = value.get("table") if isinstance(value, dict) else None
    return isinstance(name, str) and (name.lower().endswith(TABLE_ENDINGS) or "column" in value)


def _names_field(value: Any) -> bool:
    is_table = isinstance(value, dict) and set(value) <= {"field", "component"}
    return is_table and isinstance(value.get("field"), str)
