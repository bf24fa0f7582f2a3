"""What goals and sensitivities cost. Times are of a second run, on one rank."""

import math
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from common import NO_FILES, command, main, row, run, table

from hpc_asfem.output.history import read_summary

_FLUX = 0.2 / math.sqrt(0.03 * math.pi) * math.exp(-1 / 0.12)
_END = "time.end=0.03"
_GOAL = 'goal={over="boundary",on="right",flux=true,accuracy=0.02}'


def _summary(case: str, *overrides: str, warm: bool = True) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + warm):
            run(case, *NO_FILES, *overrides, folder=Path(folder))
        return read_summary(Path(folder))


def breakthrough() -> None:
    """The first flux through a membrane, to 2 %: as a goal, and by ever smaller adapt.accuracy."""
    table("asked", "flux's true error", "its figure", "dofs", "seconds")

    def show(name: str, found: dict[str, Any], value: float, figure: float) -> float:
        errors = (f"{each / _FLUX:.1%}" for each in (abs(value - _FLUX), figure))
        row(name, *errors, f"{found['dofs']:,}", f"{found['seconds']:.1f}")
        return figure / _FLUX

    found = _summary("membrane", _END, _GOAL)
    show("goal.accuracy = 0.02", found, found["goal"], found["goal_estimate"])
    for accuracy in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        found = _summary("membrane", _END, f"adapt.accuracy={accuracy}", warm=accuracy == 1e-2)
        flux, figure = found["balance"]["fluxes"]["right"], found["errors"]["fluxes"]["right"]
        if show(f"adapt.accuracy = {accuracy:g}", found, flux, figure) < 0.02:
            break


def sensitivities() -> None:
    """One against twenty, each the conductivity of a strip, on the same meshes."""
    names = [f"k{index}" for index in range(20)]
    strips = "+".join(
        f"({name} if {i / 20} <= x < {(i + 1) / 20} else 0)" for i, name in enumerate(names)
    )
    common = [f"define.{name}={1 + index % 3}" for index, name in enumerate(names)]
    common += [
        f"equation.diffusion={strips} + 0.01",
        "mesh.cells=[40, 8]",
        "adapt.max_levels=2",
        _GOAL,
    ]
    table("", "one, s", "twenty, s", "ratio")
    for kind, more in (("in time", "time.end=0.1"), ("steady", "mesh.cells=[400, 40]")):
        lists = (f"goal.sensitivities={each}" for each in (names[:1], names))
        one, many = (_summary("membrane", *common, more, each)["seconds"] for each in lists)
        row(kind, f"{one:.1f}", f"{many:.1f}", f"{many / one:.2f}")


def long_run() -> None:
    """A goal with a sensitivity over 100 and 10,000 steps, and the longer one killed on the way."""
    table("steps", "", "goal", "by k", "peak memory, MB", "seconds")
    goal = 'goal={at=[0.5,0.05],when="total",accuracy=0.02,sensitivities=["k"]}'
    for steps, kills in (100, ()), (10_000, ()), (10_000, (20, 40, 60)):
        settings = ["define.k=1", "equation.diffusion=k", "time.end=0.1", "adapt.max_levels=2"]
        settings += [goal, f"time.step={0.1 / steps}", "output.fields=none"]
        with tempfile.TemporaryDirectory() as folder:
            words = [*command("membrane", settings, folder), "--resume"]
            for seconds in (*kills, None):
                with suppress(subprocess.TimeoutExpired):  # Which kills it.
                    subprocess.run(words, timeout=seconds, check=True, capture_output=True)
            found = read_summary(Path(folder))
        numbers = (f"{each:.10g}" for each in (found["goal"], found["sensitivities"]["k"]))
        costs = (f"{found[key]:.0f}" for key in ("peak_memory_mb", "seconds"))
        row(f"{found['steps']:,}", f"{len(kills)} kills", *numbers, *costs)


if __name__ == "__main__":
    main(__doc__, [breakthrough, sensitivities, long_run])
