"""Whether a checkpoint belongs to the case that wants to continue it."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpc_asfem.adapt.level import Labels
from hpc_asfem.adapt.run import Run
from hpc_asfem.case.casefile import Case
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.parallel import Array
from hpc_asfem.settings import AUTO, NO_BOUNDS

#: What may differ between a run and its continuation. The mesh is compared by its content.
_MAY_CHANGE = (
    "solver",
    "output",
    "adapt.accuracy",
    "adapt.baseline",
    "goal.accuracy",
    "adapt.growth",
    "adapt.tolerance",
    "adapt.max_dofs",
    "adapt.max_levels",
    "time.end",
    "time.outputs",
    "mesh.file",
    "mesh.tag_files",
)
_FOLLOW_AUTO = {
    ("method", "degree"): ("method.degree", "method.bubble_degree", "adapt.refinement"),
    ("adapt", "refinement"): ("adapt.refinement", "adapt.fraction"),
}
_NEW_DEFAULT = ("method.norm", "streamline", "weighted")  # Version 1 stored the default of its day.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def identity(case: Case, run: Run) -> dict[str, Any]:
    """Give the resolved case, and the fingerprint of its mesh file if it has one. Collective."""
    grid = run.model.uncut
    tables = case.resolved(grid.dim)
    tables["adapt"]["max_dofs"] = int(run.adapt.max_dofs)
    mesh = _fingerprint(grid, run.reporter.labels) if "file" in tables["mesh"] else {}
    return {"case": tables, "mesh": mesh}


def _fingerprint(grid: Grid, labels: Labels) -> dict[str, Any]:
    """Hash each part of the given mesh, in a way that its partition cannot change. Collective."""
    names = [sorted(map(str, table.items())) for table in (labels.cell_names, labels.facet_names)]
    shape = grid.vertices[: grid.owned].reshape(grid.owned, 3 * (grid.dim + 1))
    parts = {
        "its cells": [],
        "its tags": [grid.cell_markers[:, None], grid.facet_markers],
        **{f"its field '{name}'": [field.values] for name, field in grid.fields.items()},
    }
    of_shape = _hash_rows(np.zeros(grid.owned, np.uint64), shape)
    result: dict[str, Any] = {"the names of its tags": repr(names)}
    for name, arrays in parts.items():
        hashes = of_shape
        for values in arrays:
            hashes = _hash_rows(hashes, values[: grid.owned])
        result[name] = f"{grid.comm.allreduce(int(hashes.sum())) % 2**64:016x}"
    return result


def _hash_rows(hashes: Array, rows: Array) -> Array:
    # Single precision, so that a mesh built by another DOLFINx has the same hash.
    for column in (rows.astype(np.float32) + 0.0).view(np.uint32).T:
        hashes = (hashes ^ column ^ (hashes >> np.uint64(29))) * _MULTIPLIER + np.uint64(1)
    return hashes


def tables_until(run: Run, time: float | None) -> list[int]:
    """Give a checksum of the past of each table in time. Its future may change."""
    if time is None:
        return []
    tables = [each.table for each in run.model.binder.series.values() if each.table]
    pasts = [
        np.append([t[t < time], v[t < time]], np.interp(np.nextafter(time, -np.inf), t, v))
        for t, v in tables
    ]
    return sorted(zlib.crc32(past.astype(np.float32).tobytes()) for past in pasts)


def check_same_problem(stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse, naming the changes, unless both have the same `case` and `mesh`."""
    # The L² indicator is computed afresh, so any run can go on to an accuracy.
    by_l2 = current["case"]["adapt"]["strategy"] == "l2" != stored["case"]["adapt"]["strategy"]
    left_to_the_run = [
        key
        for (table, name), keys in _FOLLOW_AUTO.items()
        for key in keys
        if current["case"][table].get(name) == AUTO
    ]
    changes = [
        f"{key} was {_shown(old)} and is now {_shown(new)}"
        for key, old, new in _differences("", stored["case"], current["case"])
        if not (by_l2 and key.startswith("adapt."))
        and (key, old, new) != _NEW_DEFAULT
        and key not in left_to_the_run
        and not (key == "method.bounds" and all(each in (None, NO_BOUNDS) for each in (old, new)))
    ]
    if list(stored["case"].get("species", ())) != list(current["case"].get("species", ())):
        changes.append("the species are in another order")
    if not changes and stored.get("tables", current["tables"]) != current["tables"]:
        changes.append("a table differs at times that the run has passed")
    parts = [name for name, old in stored["mesh"].items() if current["mesh"].get(name) != old]
    if not changes and parts:
        # Other cells change the hashes of all parts.
        part = "its cells" if "its cells" in parts else parts[-1]
        changes.append(f"the mesh file differs in {part}")
    if changes:
        raise InputError(
            f"--resume: the problem has changed: {'; '.join(changes[:5])}. "
            "Undo that, or start a new run in another --out folder."
        )
    # The rows of a run in time cannot go on if a column would change its meaning.
    if not any("time" in row for row in stored["history"]):
        return
    for key in ("probes", "integral"):
        old, new = (each["case"]["output"].get(key) or [] for each in (stored, current))
        if any(_differences("", dict(enumerate(old)), dict(enumerate(new)))):
            raise InputError(
                f"--resume: output.{key} was {_shown(old)} and is now {_shown(new)}, but steps.csv "
                "has a column for each from the start. Undo that, or start a new run in another "
                "--out folder."
            )


def _differences(key: str, old: Any, new: Any) -> Iterator[tuple[str, Any, Any]]:
    if key in _MAY_CHANGE:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(f"{key}.{name}".lstrip("."), old.get(name), new.get(name))
    elif key.endswith("boundary") and old and new and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(f"{key}[{index}]", *pair)
    elif _without_spaces(old) != _without_spaces(new):
        yield key, old, new


def _without_spaces(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_spaces(entry) for entry in value]
    return "".join(value.split()) if isinstance(value, str) else value


def _shown(value: Any) -> str:
    return "not given" if value is None else f"{value!r:.60}"
