"""Which files in a results folder are a run's own. No others are ever replaced or deleted.

A run lists its files in `RECORD` before it writes them. Its pieces of fields and its checkpoints
are too many for that, and are known by their numbered names. Used on rank 0.
"""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_asfem.errors import InputError
from hpc_asfem.output.files import replace_text
from hpc_asfem.output.history import read_history, read_summary

RECORD = ".written"
_NUMBERED = {
    "fields/*": r"level-\d{4,}\.pvtu",
    "fields/level-*-of-*/*": r"rank-\d+\.vtu",
    "checkpoints/*": r"level-\d{4,}|\.(partial|removed).*",
}


def names_for(case: Mapping[str, Any]) -> list[str]:
    """List the files, besides the numbered ones, that a run of this resolved case writes."""
    output, is_in_time = case.get("output", {}), bool(case.get("time"))
    names = ["history.csv", "summary.json"]
    if is_in_time:
        names.append("steps.csv")
    if output.get("fields") != "none":
        names += ["solution.pvtu", "solution.pvd"] if is_in_time else ["solution.pvtu"]
    if output.get("fields") == "all" and not is_in_time:
        names.append("levels.pvd")
    return names + [f"lines/{line['name']}.csv" for line in output.get("line") or ()]


def _recorded(folder: Path) -> list[str]:
    """Read the record of a folder. For releases that kept none, infer it from their results."""
    with suppress(OSError, ValueError):
        names = (folder / RECORD).read_text(encoding="utf-8").splitlines()
        return [name for name in names if re.fullmatch(r"(lines/)?[^/]+\.\w+", name)]
    if "hpc_asfem" in (summary := read_summary(folder)).get("versions", ()):
        return [*names_for(summary.get("case") or {}), "plot.png", "plot.gif"]
    with suppress(InputError):
        return [*names_for({"time": "time" in read_history(folder)[0]}), "plot.png", "plot.gif"]
    return []


def results_in(folder: Path) -> list[Path]:
    """List the files and the checkpoints that runs have written in the folder."""
    found = [folder / name for name in _recorded(folder) if os.path.lexists(folder / name)]
    for place, pattern in _NUMBERED.items():
        found += sorted(path for path in folder.glob(place) if re.fullmatch(pattern, path.name))
    return found


def claim(folder: Path, names: Iterable[str]) -> None:
    """Record these files as the run's own, unless a user's file has one of the names."""
    own, names = _recorded(folder), list(names)
    for name in names:
        if name not in own and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} would be replaced, and no run has written it. Move that file, "
                "or choose another --out."
            )
    kept = [name for name in own if os.path.lexists(folder / name)]
    replace_text(folder / RECORD, "".join(f"{name}\n" for name in dict.fromkeys(kept + names)))


def remove_empty_folders(folder: Path) -> None:
    """Remove the folders that a run makes for its files, if they are empty."""
    pieces = folder.glob("fields/level-*-of-*")
    for path in (*pieces, folder / "fields", folder / "lines", folder / "checkpoints"):
        with suppress(OSError):
            path.rmdir()
