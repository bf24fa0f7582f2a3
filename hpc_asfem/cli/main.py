"""Arguments, exit statuses and error reports. Starts without MPI or DOLFINx."""

import gc
import importlib
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from hpc_asfem import environment
from hpc_asfem.cli.arguments import parse
from hpc_asfem.cli.stack import start_stack
from hpc_asfem.cli.stopping import watch_signals
from hpc_asfem.errors import NOTICES, AsfemError, ProblemWarning

#: Each command's module and function, and whether it runs on all ranks with DOLFINx.
_COMMANDS = {
    "run": ("run", "run", True),
    "check": ("check", "check", True),
    "stability": ("studies", "stability", True),
    "reproduce": ("studies", "reproduce", True),
    "scaling": ("tools", "scaling", False),
    "examples": ("tools", "examples", False),
    "plot": ("tools", "plot", False),
    "doctor": ("doctor", "doctor", False),
    "setup-checkpoints": ("setup_checkpoints", "setup_checkpoints", False),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    _report_warnings_plainly()
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        module, function, parallel = _COMMANDS[arguments.command]
        if arguments.command == "run":
            watch_signals()
        with _uncollected():
            if parallel:
                start_stack(arguments.petsc_options)
            elif not is_speaker():
                return 0
            command = getattr(importlib.import_module(f"hpc_asfem.cli.{module}"), function)
        return int(command(arguments) or 0)
    except AsfemError as error:
        if is_speaker():
            print(f"error: {error}", file=sys.stderr, flush=True)
        return error.exit_status
    except KeyboardInterrupt:
        return _fail_alone("interrupted.", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail_alone("the output was closed.")
    except Exception as error:
        return _fail_alone(_explain(error))


@contextmanager
def _uncollected() -> Iterator[None]:
    """Keep the garbage collector from going through the imported modules again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _world() -> Any:
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def is_speaker() -> bool:
    """Tell whether this is the one process that prints."""
    world = _world()
    if world is not None and world.size > 1:
        return bool(world.rank == 0)
    return environment.launched_as()[0] == 0


def _report_warnings_plainly() -> None:
    default = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, ProblemWarning):
            _give_notice("warning", str(message), sys.stderr)
        elif is_speaker():
            default(message, category, *place, **more)

    NOTICES.clear()
    warnings.showwarning = show
    logger = logging.getLogger("hpc_asfem")
    logger.setLevel(logging.INFO)
    logger.handlers = [_Notes()]


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _give_notice("note", record.getMessage(), sys.stdout)


def _give_notice(kind: str, message: str, stream: TextIO) -> None:
    if message not in NOTICES:
        NOTICES.append(message)
        if is_speaker():
            print(f"{kind}: {message}", file=stream, flush=True)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError) or getattr(error, "ierr", None) == 55:
        return "out of memory. Use more nodes or a smaller adapt.max_dofs, with --resume."
    if isinstance(error, OSError):
        return f"{error}. Check the disk's free space and permissions, then use --resume."
    if hasattr(error, "ierr"):
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
        cause = " ".join(line for line in lines if "() at " not in line) or str(error)
        return f"PETSc failed: {cause}. Check the PETSc options that you gave."
    return f"this is a fault in hpc_asfem; please report it.\n{traceback.format_exc()}"


def _fail_alone(message: str, status: int = 1) -> int:
    """Report a failure that the other ranks may not know of, and end them all."""
    world = _world()
    if world is None or world.size == 1:
        print(f"error: {message}", file=sys.stderr, flush=True)
        return status
    importlib.import_module("hpc_asfem.parallel").abort(
        status, f"error on rank {world.rank}: {message}"
    )
    return status
