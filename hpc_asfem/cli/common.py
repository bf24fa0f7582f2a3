"""What the commands that solve have in common."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from hpc_asfem.case.casefile import Case, load_case
from hpc_asfem.cli.screen import SCREEN
from hpc_asfem.errors import InputError
from hpc_asfem.parallel import on_root

WORLD = MPI.COMM_WORLD
#: A column's key, heading, width and number format.
Column = tuple[str, str, int, str]


def say(text: str) -> None:
    """Print from rank 0, at once, so that a log shows the progress."""
    if WORLD.rank == 0:
        encoding = sys.stdout.encoding or "utf-8"  # It may lack ±, or a user's letters.
        with SCREEN.line():
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def say_headings(columns: Sequence[Column]) -> None:
    say("".join(f"{heading:>{width}}" for _, heading, width, _ in columns))


def say_row(columns: Sequence[Column], row: Mapping[str, Any]) -> None:
    cells = [("-" if row[key] is None else f"{row[key]:{form}}", w) for key, _, w, form in columns]
    say("".join(f" {text:>{width - 1}}" for text, width in cells))


def read_case(name: str, overrides: Sequence[str]) -> Case:
    """Read a case on rank 0, and give it to all. Collective."""
    return on_root(WORLD, lambda: load_case(name, overrides))


@contextmanager
def naming(case_name: str) -> Iterator[None]:
    """Put the case's name before the key in any message about bad input."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("--"):
            raise
        raise InputError(f"{case_name}: {error}") from None
