"""history.csv and summary.json."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_asfem.errors import InputError
from hpc_asfem.output.files import replace_text, sync, writing

Row = Mapping[str, Any]


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Replace a CSV file whole. Numbers keep every digit, and None gives an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[-1]), lineterminator="\n", extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    replace_text(path, text.getvalue())


def append_rows(path: Path, rows: Sequence[Row]) -> None:
    """Append rows to a CSV file that has the same columns."""
    with writing(path):
        with path.open("a", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(row.values() for row in rows)
        sync(path)


def read_table(path: Path) -> list[dict[str, float | None]]:
    """Read the rows of a file that `write_table` wrote."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = [
                {k: float(v) if v else None for k, v in r.items()} for r in csv.DictReader(file)
            ]
    except (OSError, ValueError, TypeError, csv.Error):
        rows = []
    if not rows:
        raise InputError(
            f"{path.parent}: it has no readable {path.name}. Give a run's --out folder."
        )
    return rows


def read_history(folder: Path) -> list[dict[str, float | None]]:
    """Read the rows of a run's history.csv."""
    rows = read_table(folder / "history.csv")
    if not {"dofs", "estimate"} <= rows[0].keys():
        raise InputError(f"{folder}: its history.csv is not a run's. Give a run's --out folder.")
    return rows


def without_species(row: Row) -> dict[str, Any]:
    """Keep the figures of the whole run, and drop each species' own, which are NAME.FIGURE."""
    return {key: value for key, value in row.items() if "." not in key}


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a run's summary.json. The result is empty if there is none."""
    try:
        return dict(json.loads((folder / "summary.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}
