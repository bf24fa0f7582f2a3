"""From a case's tables to a `Problem`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import ufl

from hpc_asfem.case.box import box_domain
from hpc_asfem.case.casefile import EXAMPLES, Case
from hpc_asfem.case.expressions import Scope
from hpc_asfem.errors import InputError, suggest
from hpc_asfem.meshfiles.read import read_mesh
from hpc_asfem.parallel import Comm
from hpc_asfem.problem import Boundary, Domain, Goal, Problem, normal_velocity
from hpc_asfem.settings import check_flag, checked_number

_BUNDLED = "example:"


def build_domain(case: Case, comm: Comm) -> Domain:
    """The box or the mesh file. Collective."""
    table = case.tables["mesh"]
    if "file" not in table:
        if "tag_files" in table:
            raise InputError("mesh.tag_files: a box has its own tags. Remove the key.")
        return box_domain(comm, table["box"], table.get("cells", 10))
    if "box" in table or "cells" in table:
        raise InputError("mesh: it has a `file` and a box. Remove `file`, or `box` and `cells`.")
    tag_files = None
    if "tag_files" in table:
        names = table["tag_files"] if isinstance(table["tag_files"], list) else [table["tag_files"]]
        tag_files = [_path(case, "mesh.tag_files", name) for name in names]
    return read_mesh(_path(case, "mesh.file", table["file"]), comm, tag_files)


def _path(case: Case, key: str, name: Any) -> Path:
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"{key}: got {name!r}. Give a file's name in quotes.")
    if name.startswith(_BUNDLED):
        return EXAMPLES / name.removeprefix(_BUNDLED)
    path = case.folder / Path(name).expanduser()
    return path if path.exists() else case.folder / Path(name.replace("\\", "/")).expanduser()


def build_problem(case: Case, domain: Domain) -> Problem:
    """The problem on `domain`, which keeps only the nodal fields that the case uses."""
    reader = _Reader(case.tables, domain)
    equation = case.tables["equation"]
    coefficients = {key: reader.coefficient(f"equation.{key}", equation[key]) for key in equation}
    boundary = [
        reader.boundary(f"boundary[{index}]", entry)
        for index, entry in enumerate(case.tables.get("boundary", []))
    ]
    goal = reader.goal(case.tables["goal"]) if "goal" in case.tables else None
    used = {name: domain.fields[name] for name in sorted(reader.used_fields)}
    return Problem(replace(domain, fields=used), boundary=boundary, goal=goal, **coefficients)


class _Reader:
    def __init__(self, tables: Mapping[str, Any], domain: Domain) -> None:
        self._domain = domain
        self.used_fields: set[str] = set()
        coordinates = [*ufl.SpatialCoordinate(domain.mesh), 0.0]
        self._scope = Scope(dict(zip("xyz", coordinates, strict=False)))
        definitions = {
            name: self._definition(f"define.{name}", value)
            for name, value in tables.get("define", {}).items()
        }
        keys = {}
        self._exact = tables["equation"].get("exact")
        if "exact" not in definitions and isinstance(self._exact, str | int | float):
            keys["exact"] = "equation.exact"
            definitions["exact"] = self._definition("equation.exact", self._exact)
        self._scope.define(definitions, keys)
        normal = dict(zip(("nx", "ny", "nz"), [*ufl.FacetNormal(domain.mesh), 0.0], strict=False))
        self._boundary_scope = self._scope.including({"bn": normal_velocity(domain.mesh), **normal})

    def _definition(self, key: str, value: Any) -> Any:
        if isinstance(value, str):
            return value
        if _names_field(value):
            field = self._field(key, value["field"])
            if field.ufl_shape:
                raise InputError(f"{key}: the field has several components. Name a scalar one.")
            return field
        return checked_number(key, value, -1e300)

    def _field(self, key: str, name: str) -> Any:
        if name not in self._domain.fields:
            advice = suggest(name, self._domain.fields)
            raise InputError(f"{key}: the mesh has no nodal field '{name}'. {advice}")
        self.used_fields.add(name)
        return self._domain.fields[name]

    def coefficient(self, key: str, value: Any, scope: Scope | None = None) -> Any:
        if value == "exact" and "exact" not in self._scope.terms and isinstance(self._exact, dict):
            return self.coefficient("equation.exact", self._exact) if key != "equation.exact" else 0
        if isinstance(value, str):
            return (scope or self._scope).number(key, value)
        if isinstance(value, list):
            return [self.coefficient(f"{key}[{i}]", entry, scope) for i, entry in enumerate(value)]
        if _names_field(value):
            return self._field(key, value["field"])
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

    def boundary(self, key: str, entry: Mapping[str, Any]) -> Boundary:
        scope = self._boundary_scope
        data = {
            name: self.coefficient(f"{key}.{name}", entry[name], scope)
            for name in ("value", "flux")
            if name in entry
        }
        if len(data) != 1:
            raise InputError(f"{key}: give it either `value` or `flux`, and not both.")
        return Boundary(**data, **self._place(key, entry, scope))

    def goal(self, table: Mapping[str, Any]) -> Goal:
        scope = self._scope if table["over"] == "cells" else self._boundary_scope
        check_flag("goal.mean", table["mean"])
        exact = self.coefficient("goal.exact", table["exact"]) if "exact" in table else None
        if not isinstance(exact, float | None):
            raise InputError("goal.exact: it is the goal's value. Give a number.")
        return Goal(
            over=table["over"],
            weight=self.coefficient("goal.weight", table["weight"], scope),
            mean=table["mean"],
            exact=exact,
            **self._place("goal", table, scope),
        )


def _names_field(value: Any) -> bool:
    return isinstance(value, dict) and list(value) == ["field"] and isinstance(value["field"], str)
