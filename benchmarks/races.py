"""Seconds to an accuracy on one core, against NGSolve and MODFLOW 6. Run it on an idle machine.

Ours is asked for the accuracy, with "auto" for the degree and the refinement. The peers have no
estimate: the steady one is told its true error, and those in time their mesh and steps.
NGSolve and FloPy come with `scripts/bootstrap benchmark`; mf6 must be on PATH.
"""

import json
import math
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from common import NO_FILES, Rows, command, located, main, row, run, table

AUTO = ("method.degree=auto", "adapt.refinement=auto", "adapt.max_dofs=3e6")
_HEADINGS = ("case", "accuracy", "our error", "our p", "ours, s")


def peer(script: str, *arguments: object) -> Rows:
    words = [sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    output = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def at_error(rows: Rows, target: float, key: str = "seconds") -> float:
    """Between the levels on either side of the target, so their placing is no luck."""
    last = next(index for index, level in enumerate(rows) if level["l2_error"] <= target)
    both = (rows[last], rows[max(last - 1, 0)])
    errors, values = np.log([[level["l2_error"], level[key]] for level in both]).T
    return float(np.exp(np.interp(math.log(target), errors, values)))


def _race(case: str, accuracy: float, theirs: float, *their_figures: object) -> None:
    settings = (*AUTO, f"adapt.accuracy={accuracy:.2g}")
    check = [sys.executable, "-m", "hpc_asfem", "check", located(case)]
    subprocess.run(
        [*check, *(f"--set={each}" for each in settings)], capture_output=True, check=True
    )
    last = run(case, *settings)[-1]
    ours = (f"{last['l2_error']:.1e}", int(last["degree"]), f"{last['seconds']:.1f}")
    row(
        f"`{case}`",
        f"{accuracy:.0e}",
        *ours,
        *their_figures,
        f"{theirs:.1f}",
        f"{theirs / last['seconds']:.1f}",
    )


def steady() -> None:
    """Against adaptive upwind dG in NGSolve, at the best of the degrees that come near."""
    table(*_HEADINGS, "its p", "NGSolve, s", "ratio")
    for case, accuracy, degrees in (
        ("arc-layer", 1e-6, (4, 5)),
        ("smooth-3d", 5e-6, (3, 4)),
        ("spiral", 7e-2, (2, 3)),
    ):
        times = {p: at_error(peer("ngsolve_peer.py", case, p, accuracy), accuracy) for p in degrees}
        _race(case, accuracy, min(times.values()), min(times, key=times.__getitem__))


def in_time() -> None:
    """Against a run in NGSolve that just meets the accuracy, and its check 1.5 times as fine."""
    table(*_HEADINGS, "its p", "NGSolve, s", "ratio")
    for case, accuracy, degree, cells, steps in (
        ("drifting-plume", 1e-2, 3, 18, 25),
        ("drifting-plume", 1e-3, 3, 30, 45),
        ("puff", 2e-2, 2, 10, 8),
    ):
        (first,), (check,) = (
            peer("ngsolve_time_peer.py", case, degree, round(f * cells), round(f * steps))
            for f in (1, 1.5)
        )
        assert first["l2_error"] <= accuracy
        _race(case, accuracy, first["seconds"] + check["seconds"], degree)


def modflow() -> None:
    """Against MODFLOW 6 with central differences, to the error that it reaches."""
    table(*_HEADINGS, "its error", "MODFLOW 6, s", "ratio")
    (theirs,) = peer("modflow_peer.py", 100, 2500, "central")
    _race("drifting-plume", theirs["l2_error"], theirs["seconds"], f"{theirs['l2_error']:.1e}")


def small() -> None:
    """Whole processes, each the quickest of five."""
    table("importing DOLFINx, s", "`short-column`, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        bare = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
        column = [*command("short-column", NO_FILES, folder), "--overwrite"]
        floor, ours = (
            min(
                timeit.repeat(
                    partial(subprocess.run, words, capture_output=True, check=True), number=1
                )
            )
            for words in (bare, column)
        )
    row(f"{floor:.2f}", f"{ours:.2f}", f"{floor / ours:.2f}")


if __name__ == "__main__":
    main(__doc__, [steady, in_time, modflow, small])
