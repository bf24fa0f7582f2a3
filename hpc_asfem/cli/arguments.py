"""The command line's grammar."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hpc_asfem import __version__, environment
from hpc_asfem.case.casefile import DEFAULT_EXAMPLE
from hpc_asfem.errors import InputError, suggest

_PETSC_OPTION = re.compile(r"-[a-zA-Z]\w+")
_TAKES_PETSC_OPTIONS = ("run", "check", "stability", "reproduce", "scaling")
_SUMMARIES = {
    "run": "solve a case adaptively (the default command)",
    "check": "validate a case; show its mesh, tags and inflow",
    "examples": "list the examples, or print one as a case file",
    "plot": "draw a run's solution, mesh and convergence",
    "reproduce": "rerun the experiments of the paper",
    "stability": "the discrete inf-sup constant, level by level",
    "scaling": "run or collect strong and weak scaling series",
    "doctor": "report the software stack and what is missing",
    "setup-checkpoints": "build ADIOS2 with MPI, so that ranks share checkpoint files",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if environment.launched_as()[0] == 0:
            (file or sys.stdout).write(message)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line. The options that are meant for PETSc go to `petsc_options`."""
    words = list(argv)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help", "--version")):
        words.insert(0, "run")
    command = words[0]
    if command not in _SUMMARIES and not command.startswith("-"):
        raise InputError(
            f"'{command}' is not a command. To solve a case, write `run CASE`. "
            + suggest(command, _SUMMARIES)
        )
    petsc_options: list[str] = []
    if command in _TAKES_PETSC_OPTIONS:
        words, petsc_options = _split_off_petsc_options(words)
    arguments = _parser().parse_args(words)
    arguments.petsc_options = petsc_options
    if getattr(arguments, "accuracy", None) is not None:
        arguments.set.append(f"adapt.accuracy={arguments.accuracy}")
    return arguments


def _split_off_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    own: list[str] = []
    petsc: list[str] = []
    previous = ""
    for word in words:
        if word in ("-out", "-set", "-resume", "-overwrite", "-accuracy"):
            raise InputError(f"{word} would go to PETSc. Write -{word}, with two dashes.")
        may_be_value = not word.startswith("--") and not word.endswith(".toml")
        if _PETSC_OPTION.fullmatch(word) or (_PETSC_OPTION.fullmatch(previous) and may_be_value):
            petsc.append(word)
        else:
            own.append(word)
        previous = word
    return own, petsc


def _seconds(text: str) -> float:
    if not re.fullmatch(r"\d+(\.\d*)?|\d+:\d\d:\d\d", text):
        raise argparse.ArgumentTypeError(f"'{text}' is neither seconds nor HH:MM:SS")
    return sum(float(part) * 60**i for i, part in enumerate(reversed(text.split(":"))))


def _slice(text: str) -> tuple[int, float]:
    if not (match := re.fullmatch(r"\s*([xyz])\s*=\s*([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", text)):
        raise argparse.ArgumentTypeError(f"'{text}' is not a plane such as z=0.5")
    return "xyz".index(match[1]), float(match[2])


def _count(text: str) -> int:
    if not re.fullmatch(r"[\d_.]+(e\+?\d\d?)?", text) or not float(text) >= 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(float(text))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpc-asfem",
        description="Parallel adaptive finite elements for transport. "
        "Without arguments, solves the paper's first example.",
        epilog="Exit status: 0 finished, 1 failed, 2 bad input, 3 missed its accuracy, "
        "75 stopped and can be resumed.",
    )
    parser.add_argument("--version", action="version", version=f"hpc_asfem {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in _SUMMARIES.items()
    }
    for name in ("run", "check", "stability", "scaling"):
        add = commands[name].add_argument
        add(
            "case",
            nargs="?",
            default=DEFAULT_EXAMPLE,
            metavar="CASE",
            help="a TOML file or an example",
        )
        add(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the case",
        )
        commands[name].epilog = "Options with one dash, such as -ksp_monitor, go to PETSc."
    for name in ("run", "stability", "scaling", "reproduce"):
        add = commands[name].add_argument
        add("--out", type=Path, metavar="DIR", help="default: under results/")
        add("--overwrite", action="store_true", help="replace results in DIR")

    add = commands["run"].add_argument
    add("--resume", action="store_true", help="continue from the checkpoint in DIR, if any")
    add("--accuracy", metavar="ERROR", help="stop at this relative L2 error, such as 1e-3")
    add("--wall-time", type=_seconds, metavar="TIME", help="stop within these seconds or HH:MM:SS")
    add(
        "--all-ranks",
        action="append_const",
        dest="set",
        const="solver.all_ranks=true",
        help="use them even while the mesh is small",
    )
    commands["examples"].add_argument("name", nargs="?", metavar="NAME")
    add = commands["plot"].add_argument
    add("folder", type=Path, metavar="DIR")
    add("--out", type=Path, metavar="FILE", help="default: DIR/plot.png")
    add("--slice", type=_slice, action="append", default=[], metavar="z=0.5", help="a cut in 3D")
    commands["reproduce"].add_argument("--quick", action="store_true", help="on small meshes")
    add = commands["scaling"].add_argument
    add("--ranks", type=_count, nargs="+", default=[1, 2], metavar="N", help="default: 1 2")
    add("--mode", choices=["strong", "weak", "both"], default="both")
    add("--dofs", type=_count, default=100_000, help="in all (strong), or for each rank (weak)")
    add(
        "--launcher",
        metavar="COMMAND",
        help="what comes before the rank count; default: 'mpirun -n'",
    )
    add(
        "--collect", type=Path, metavar="DIR", help="only tabulate the runs in DIR/strong, DIR/weak"
    )
    return parser
