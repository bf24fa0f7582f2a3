"""The errors and warnings that users see. Each is raised on every rank alike."""

import difflib
import logging
import warnings
from collections.abc import Iterable

#: The warnings and notes that the command line has given, for summary.json.
NOTICES: list[str] = []


class AsfemError(Exception):
    """A failure whose message names the cause and the fix."""

    exit_status = 1


class InputError(AsfemError, ValueError):
    """The case, the mesh or an argument is wrong."""

    exit_status = 2


class RunError(AsfemError, RuntimeError):
    """A solve failed, or the machine could not carry the run."""


class ProblemWarning(UserWarning):
    """The run goes on, but its result needs a second look."""


def warn(message: str) -> None:
    """Issue a `ProblemWarning`."""
    warnings.warn(message, ProblemWarning, stacklevel=2)


def notify(message: str) -> None:
    """Say what the run has decided by itself. The command line prints this; scripts may log it."""
    logging.getLogger("hpc_asfem").info(message)


def suggest(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known word and lists the choices."""
    names = [str(name) for name in known]
    if not names:
        return "There are none."
    by_lowercase = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1, cutoff=0.5)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    guess = f"Did you mean '{by_lowercase[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {listed}."


def format_point(point: Iterable[float]) -> str:
    """Coordinates for a message."""
    return "(" + ", ".join(f"{value:.4g}" for value in point) + ")"
