"""Reading a case file and checking its structure. Needs no DOLFINx."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from hpc_asfem.errors import InputError, suggest
from hpc_asfem.groundwater import FLOW_CONDITIONS, check_label
from hpc_asfem.settings import (
    GOAL_ONLY,
    Adapt,
    Method,
    Solver,
    check_choice,
    check_flag,
    checked_integer,
    checked_number,
)
from hpc_asfem.text import UNREADABLE, decode

EXAMPLES = Path(__file__).with_name("examples")
DEFAULT_EXAMPLE = "arc-layer"
GOAL_DEFAULTS = {"over": "cells", "weight": 1, "mean": False}
MAX_BYTES = 1_000_000  # A larger file is most likely a mesh that was given by mistake.


@dataclass(frozen=True)
class Output:
    """The `[output]` table."""

    probes: Sequence[Sequence[float]] = field(default_factory=list)
    checkpoint: bool | None = None
    checkpoint_every: int | None = None
    fields: str = "last"
    wall_time: float | None = None
    line: Sequence[Mapping[str, Any]] = ()
    integral: Sequence[Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        check_choice("output.fields", self.fields, ("last", "all", "none"))
        if self.checkpoint is not None:
            check_flag("output.checkpoint", self.checkpoint)
        if self.checkpoint_every is not None:
            checked_integer("output.checkpoint_every", self.checkpoint_every, 1)
        if self.wall_time is not None:
            checked_number("output.wall_time", self.wall_time, 0)
        check_points("output.probes", self.probes)
        for kind in ("line", "integral"):
            names = [entry.get("name") for entry in getattr(self, kind)]
            for index, name in enumerate(names):
                check_label(f"output.{kind}[{index}].name", name)
                if name in names[:index]:
                    raise InputError(f"output.{kind}[{index}].name: '{name}' is taken. Change it.")
        for index, line in enumerate(self.line):
            for end in ("from", "to"):
                check_points(f"output.line[{index}].{end}", [line.get(end)])
            checked_integer(f"output.line[{index}].points", line.get("points", 2), 2, 10**6)


_SETTINGS = {"method": Method, "adapt": Adapt, "solver": Solver, "output": Output}
FILE_KEYS = ("tag_files", "step", "tags", "scale", "merge", "flatten", "without", "arrays")
TABLE_KEYS = ("table", "column", "time", "decimal", "dates", "unit", "origin", "sheet")
WORKBOOKS, OTHER_WORKBOOKS = (".xlsx", ".xlsm"), (".xls", ".xlsb", ".ods", ".numbers")
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn", *WORKBOOKS, *OTHER_WORKBOOKS)
_INTEGRAL_KEYS = ("over", "on", "where", "weight", "mean", "exact", "flux", "well")
KEYS = {
    "mesh": ["box", "cells", "file", *FILE_KEYS, "axisymmetric", "thickness", "curve"],
    "equation": [
        "velocity",
        "reaction",
        "diffusion",
        "source",
        "exact",
        "dispersion",
        "conservative",
        "incompressible",
        "capacity",
        "storage",
        "guess",
    ],
    "time": ["start", "end", "initial", "step", "outputs"],
    "boundary": ["on", "where", "value", "flux", "transfer", "ambient", "feed", "wall"],
    "source": ["at", "rate", "species"],
    "flow": ["conductivity", "recharge", "value", "takes", "boundary"],
    "well": ["name", "at", "to", "water", "value"],
    "package": ["name", "value", "auxiliary", "takes"],
    "fixed": ["name", "on", "where", "value"],
    "goal": [*_INTEGRAL_KEYS, *GOAL_ONLY],
    **{name: [key.name for key in fields(kind)] for name, kind in _SETTINGS.items()},
}
_OF_EQUATION = [key for key in KEYS["equation"] if key != "incompressible"]
SPECIES_KEYS = [*_OF_EQUATION, "boundary", "initial", "bounds", "mobile"]
#: The keys of the tables that stand in lists.
ENTRY_KEYS = {
    **{name: KEYS[name] for name in ("boundary", "source", "well", "package", "fixed")},
    "flow.boundary": ["on", "where", *FLOW_CONDITIONS, "ambient"],
    "mesh.curve": ["on", "zero"],
    "output.line": ["name", "from", "to", "points"],
    "output.integral": ["name", *_INTEGRAL_KEYS],
}
#: Other programs' words for the flow, some of which mean something else in the transport's tables.
_MEANT = {
    ("flow.boundary", "flux"): "`inflow`, the water that enters through a unit of area",
    ("flow.boundary", "value"): "`head`; the solute's value belongs under [[boundary]]",
    ("well", "rate"): "`water`, the volume in unit time, which is negative where it pumps",
    ("flow", "well"): "each well under [[well]]",
    ("flow", "transmissivity"): "`conductivity`, and mesh.thickness",
    ("flow", "porosity"): "it as equation.capacity",
}


@dataclass(frozen=True)
class Case:
    """A case file after `--set`. `tables` holds the tables that define the problem."""

    name: str
    folder: Path
    tables: Mapping[str, Any]
    method: Method
    adapt: Adapt
    solver: Solver
    output: Output
    given_keys: frozenset[str] = frozenset()
    """The keys of `adapt` and `time` that the user has set, such as "adapt.max_dofs"."""

    def resolved(self, dim: int) -> dict[str, Any]:
        """Give all tables with their defaults filled in, as JSON would hold them."""
        settings = {
            "method": asdict(self.method.resolved(dim)),
            "adapt": asdict(
                self.adapt if "time" in self.tables else self.adapt.resolved(self.method, dim)
            ),
            "solver": asdict(self.solver.resolved(self.method, dim)),
            "output": asdict(self.output),
        }
        given = {
            name: {key: value for key, value in table.items() if value not in (None, ())}
            for name, table in settings.items()
        }
        # JSON has no infinity, which a bound may be.
        return json.loads(json.dumps({**self.tables, **given}), parse_constant=lambda _: None)


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def load_case(name: str, overrides: Sequence[str] = ()) -> Case:
    """Read the case in a file, or the example of this name, and apply KEY=VALUE overrides."""
    path = Path(name)
    if name in example_names() and not path.is_file():
        path = EXAMPLES / f"{name}.toml"
    tables = _read(path)
    for override in overrides:
        _override(tables, override)
    _check_structure(tables)
    given = frozenset(f"{name}.{key}" for name in ("adapt", "time") for key in tables.get(name, {}))
    settings: dict[str, Any] = {key: kind(**tables.pop(key, {})) for key, kind in _SETTINGS.items()}
    tables["equation"] = {"reaction": 0, "diffusion": 0, "source": 0, **tables.get("equation", {})}
    if "goal" in tables:
        tables["goal"] = GOAL_DEFAULTS | tables["goal"]
    goal_accuracy = tables.get("goal", {}).get("accuracy")
    settings["method"] = settings["method"].for_run(
        settings["adapt"], "time" in tables, goal_accuracy
    )
    return Case(path.stem, path.parent.resolve(), tables, **settings, given_keys=given)


def check_points(key: str, points: Any) -> None:
    """Refuse anything but a list of lists of numbers."""
    if not isinstance(points, list) or not all(isinstance(point, list) for point in points):
        raise InputError(f"{key}: got {points!r:.60}. Give a list of points, as [[0, 0], [1, 1]].")
    for point in points:
        for coordinate in point:
            checked_number(key, coordinate, -1e300)


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot read this case file ({error.strerror}), and it is not the name of an example. "
            + suggest(path.stem, example_names())
        ) from None
    if len(content) > MAX_BYTES:
        raise InputError("this is over 1 MB, so no case file. Give the TOML file, not the mesh.")
    text = decode(content)
    lines = text.split("\n")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else ""
        raise InputError(f"this is not valid TOML: {error}. {_toml_advice(line)}") from None
    if UNREADABLE in repr(tables):
        numbers = (i for i, line in enumerate(lines, 1) if UNREADABLE in line.partition("#")[0])
        raise InputError(
            f"line {next(numbers, 1)} is in an unknown encoding. Save the file as UTF-8."
        )
    return tables


def _toml_advice(line: str) -> str:
    """Show a line that is not valid TOML, and name the likely fix."""
    shown = f"{line.strip(' ')!r:.80}. " if line else ""
    if "\u00a0" in line:
        return shown + "Replace its no-break spaces, shown as \\xa0, by plain ones."
    if key := re.search(r"""(?:^|[{,.[])\s*([\w-]*[^\0-\x7f][^\s"'=.]*?)\s*[=.\]]""", line):
        return shown + f'A key with letters beyond ASCII needs quotes. Write "{key[1]}".'
    return shown + (
        'Expressions and other text need straight quotes, as in source = "x*y"; numbers need a '
        "decimal point, as in 0.5."
    )


def _override(tables: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    path = re.sub(r"\[(\d+)\]", r".\1", key.strip()).split(".")
    if not equals or not all(path):
        raise InputError(f"--set {override!r}: write KEY=VALUE, as in adapt.max_dofs=1e6.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = float(text) if re.fullmatch(r"\s*[-+]?(\d+\.|\.\d+)\s*", text) else text.strip()
    if path == ["mesh", "file"] and isinstance(value, str) and Path(value).is_file():
        value = str(Path(value).resolve())  # On the command line a path starts where the user is.
    if path in (["mesh", "file"], ["mesh", "box"]) and isinstance(tables.get("mesh"), dict):
        for replaced in ("box", "cells") if path[1] == "file" else ("file", *FILE_KEYS):
            tables["mesh"].pop(replaced, None)
    place: Any = tables
    for position, part in enumerate(path, 1):
        index: Any = part
        if isinstance(place, list) and part.isdecimal() and int(part) < len(place):
            index = int(part)
        elif not isinstance(place, dict):
            parent = ".".join(path[: position - 1])
            raise InputError(
                f"--set {key}: {parent} has no entry '{part}'. Set all of it, or for a list give "
                "an index from 0, as in boundary[0].value."
            )
        if position == len(path):
            place[index] = value
        else:
            place = place[index] if isinstance(place, list) else place.setdefault(index, {})


def _check_structure(tables: dict[str, Any]) -> None:
    known = [*KEYS, "define", "species"]
    for name, table in tables.items():
        if name not in known:
            advice = f"Put it under {_homes(name)[0]}." if _homes(name) else suggest(name, known)
            raise InputError(f"{name}: this table is not known. {advice}")
        if name in ENTRY_KEYS:
            _check_entries(name, table)
        elif name == "species":
            _check_species(table)
        else:
            _check_keys(name, table, KEYS.get(name))
    if not {"box", "file"} & tables.get("mesh", {}).keys():
        raise InputError("mesh: there is no mesh. Add [mesh] with `box` and `cells`, or `file`.")


def _check_species(tables: Any) -> None:
    if not isinstance(tables, dict) or not tables:
        raise InputError("species: give each a table of its own, as [species.A].")
    for name, table in tables.items():
        _check_keys(f"species.{name}", table, SPECIES_KEYS)
        _check_entries(f"species.{name}.boundary", table.get("boundary", []), "boundary")
        if isinstance(table.get("source"), list):
            raise InputError(
                f"species.{name}.source: this is the rate in a unit of volume. Put a point under "
                f'[[source]], with species = "{name}".'
            )


def _check_entries(name: str, entries: Any, kind: str | None = None) -> None:
    if not isinstance(entries, list):
        is_misplaced = name == "source" and not isinstance(entries, dict)
        advice = f"write each entry under [[{name}]], with double brackets."
        raise InputError(f"{name}: {'put it under [equation].' if is_misplaced else advice}")
    for index, entry in enumerate(entries):
        _check_keys(f"{name}[{index}]", entry, ENTRY_KEYS[kind or name])


def _homes(key: str) -> list[str]:
    """The headings of the tables that have this key."""
    tables = [name for name, keys in (KEYS | ENTRY_KEYS).items() if key in keys]
    return [f"[[{name}]]" if name in ENTRY_KEYS else f"[{name}]" for name in tables]


def _advice(table: str, key: str, known: Sequence[str]) -> str:
    """Say what to write in place of an unknown key."""
    if meant := _MEANT.get((table.partition("[")[0], key)):
        return f"Give {meant}."
    if homes := _homes(key):
        return f"It is a key of {' and '.join(homes)}. This table has: {', '.join(known)}."
    return suggest(key, known)


def _check_keys(name: str, table: Any, known: Sequence[str] | None) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name}: got {table!r:.60}. Make it a table of keys and values.")
    for key, value in table.items():
        if known is not None and key not in known:
            raise InputError(f"{name}.{key}: this key is not known. {_advice(name, key, known)}")
        if f"{name}.{key}" in ENTRY_KEYS:
            _check_entries(f"{name}.{key}", value)
        try:
            json.dumps(value, allow_nan=key == "bounds" and name != "define")
        except (TypeError, ValueError):
            raise InputError(
                f"{name}.{key}: {value!s:.60} is not finite, or is a date. Give finite numbers."
            ) from None
