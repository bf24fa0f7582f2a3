"""Strong and weak scaling: the runs of a series are the folders DIR/strong/* or DIR/weak/*."""

import itertools
import shlex
import subprocess
import sys
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpc_asfem import environment
from hpc_asfem.errors import InputError, RunError, warn
from hpc_asfem.output.drawing import save, tiled
from hpc_asfem.output.history import read_history, read_summary, write_table

MODES = ("strong", "weak")
PHASES = ("assemble", "solve", "estimate", "refine")
_FORMATS = {
    "series": "s",
    "ranks": "d",
    "dofs": ",d",
    "seconds": ".2f",
    **dict.fromkeys(PHASES, ".2f"),
    "output": ".2f",
    "efficiency": ".2f",
    "iterations": "d",
    "inner": "d",
    "imbalance": ".2f",
    "peak_mb": ".0f",
}
#: The title and the columns of each panel besides that of the times.
_CURVES = {
    "efficiency": ["efficiency"],
    "iterations on the last level": ["iterations", "inner"],
    "largest rank over the mean": ["imbalance"],
    "peak MB a rank": ["peak_mb"],
}


def run(
    launcher: Sequence[str], case: Sequence[str], mode: str, ranks: int, dofs: int, folder: Path
) -> None:
    """Launch one run of a series. A run of the weak series has `dofs` for each rank."""
    budget = dofs * (ranks if mode == "weak" else 1)
    command = [*launcher, str(ranks), sys.executable, "-m", "hpc_asfem", "run", *case]
    command += ["--out", str(folder / mode / f"ranks-{ranks}"), "--overwrite", "--all-ranks"]
    command += [f"--set=adapt.max_dofs={budget}", "--set=adapt.tolerance=0"]
    command += ["--set=output.checkpoint=false", '--set=output.fields="none"']
    try:
        result = subprocess.run(
            command, env=environment.without_launcher(), capture_output=True, text=True
        )
    except OSError as error:
        raise InputError(f"--launcher: cannot start {launcher[0]} ({error.strerror}).") from None
    if result.returncode:
        failure = InputError if result.returncode == InputError.exit_status else RunError
        raise failure(f"`{shlex.join(command)}` failed:\n{result.stderr.strip()[-2000:]}")


def report(folder: Path) -> str:
    """Write scaling.csv and scaling.png, and return the table."""
    rows = [row for mode in MODES for row in _collect(folder / mode, mode)]
    if not rows:
        raise InputError(f"--collect: {folder} has no finished runs in strong/*/ or weak/*/.")
    write_table(folder / "scaling.csv", rows)
    figure = Figure()
    for mode, series in itertools.groupby(rows, itemgetter("series")):
        _draw(figure, mode, list(series))
    save(tiled(figure, len(_CURVES) + 1), folder / "scaling.png")
    lines = [
        list(_FORMATS),
        *([f"{row[key]:{form}}" for key, form in _FORMATS.items()] for row in rows),
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    table = ["".join(map(str.rjust, line, widths)) for line in lines]
    return "\n".join([*table, f"wrote {folder / 'scaling.csv'} and {folder / 'scaling.png'}"])


def _collect(folder: Path, mode: str) -> list[dict[str, Any]]:
    rows, costs = [], {}
    for path in sorted(folder.glob("*/")):
        summary = read_summary(path)
        if summary.get("status") != "finished":
            warn(f"{path} is left out: it has not finished.")
            continue
        history = read_history(path)
        sums = {key: sum(level[key] or 0 for level in history) for key in history[0]}
        phases = {phase: sums[f"seconds_{phase}"] for phase in PHASES}
        # The sum of the phases leaves out start-up, so a cold kernel cache does not count.
        seconds, ranks = sum(phases.values()), summary["ranks"]
        costs[ranks] = seconds * ranks / sums["dofs"]
        rows.append(
            {
                "series": mode,
                "ranks": ranks,
                "dofs": summary["dofs"],
                "seconds": seconds,
                **phases,
                "output": sums["seconds_output"],
                "efficiency": 1.0,
                "iterations": summary["iterations"],
                "inner": summary["inner_iterations"],
                "imbalance": summary["imbalance"],
                "peak_mb": summary["peak_memory_mb"],
            }
        )
    for row in rows:
        row["efficiency"] = costs[min(costs)] / costs[row["ranks"]]
    return sorted(rows, key=itemgetter("ranks"))


def _draw(figure: Figure, mode: str, rows: list[dict[str, Any]]) -> None:
    """Add the panels of one series."""
    ranks, below = [str(row["ranks"]) for row in rows], np.zeros(len(rows))
    axes = figure.add_subplot(title=f"{mode}: seconds by phase", xlabel="ranks")
    for phase in PHASES:
        seconds = [row[phase] for row in rows]
        axes.bar(ranks, seconds, bottom=below, label=phase)
        below += seconds
    axes.legend(fontsize="small")
    for title, keys in _CURVES.items():
        axes = figure.add_subplot(title=title, xlabel="ranks")
        axes.plot(ranks, [[row[key] for key in keys] for row in rows], "o-")
        axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
        if len(keys) > 1:
            axes.legend(["outer", "inner"], fontsize="small")
