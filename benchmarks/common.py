"""Running the command line and printing Markdown tables."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_asfem import environment
from hpc_asfem.case.casefile import load_case
from hpc_asfem.output.history import read_history

Rows = list[dict[str, Any]]
NO_FILES = ("output.checkpoint=false", "output.fields=none")


def located(case: str) -> str:
    """A case of benchmarks/cases/, or else an example."""
    path = Path(__file__).parent / "cases" / f"{case}.toml"
    return str(path) if path.exists() else case


def command(case: str, overrides: Iterable[str], folder: Path | str, ranks: int = 1) -> list[str]:
    launcher = [environment.mpirun(), "-n", str(ranks)] if ranks > 1 else []
    program = [sys.executable, "-m", "hpc_asfem", "run", located(case), "--out", str(folder)]
    return [*launcher, *program, *(f"--set={override}" for override in overrides)]


def run(
    case: str,
    *overrides: str,
    ranks: int = 1,
    folder: Path | None = None,
    petsc: Sequence[str] = (),
) -> Rows:
    """The history of a run. Without a folder it writes no fields and no checkpoints."""
    with tempfile.TemporaryDirectory() as scratch:
        settings = overrides if folder else (*NO_FILES, *overrides)
        words = [*command(case, settings, folder or scratch, ranks), "--overwrite"]
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.run([*words, *petsc], check=True, **quiet)
        return read_history(folder or Path(scratch))


def without_errors(case: str) -> tuple[str, str]:
    """Overrides that keep an example's problem and spare the integration of its exact errors."""
    return (
        "equation.exact=0",
        f"boundary[0].value={load_case(located(case)).tables['equation']['exact']}",
    )


def warm(case: str, *overrides: str) -> None:
    """Compile the kernels, so that no timed run does."""
    run(case, *overrides, "adapt.max_levels=2", "mesh.cells=12")


def table(*headings: str) -> None:
    print()
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(description: str | None, sections: Sequence[Callable[[], None]]) -> None:
    """Run the sections named on the command line, or all."""
    by_name: Mapping[str, Callable[[], None]] = {s.__name__.replace("_", "-"): s for s in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(by_name))
    names = parser.parse_args().sections or list(by_name)
    if unknown := [name for name in names if name not in by_name]:
        parser.error(f"no section {unknown[0]}; choose from {', '.join(by_name)}")
    for name in names:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
