"""Arguments, exit statuses and error reports. Starts without MPI or DOLFINx."""

import gc
import logging
import os
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, TextIO

from hpc_asfem import environment
from hpc_asfem.cli.arguments import parse
from hpc_asfem.cli.screen import SCREEN
from hpc_asfem.cli.stack import start_stack
from hpc_asfem.cli.stopping import watch_signals
from hpc_asfem.errors import NOTICES, AsfemError, ProblemWarning

#: The function of each command. Its module is imported only once the command is known.
_COMMANDS = {
    "run": "run:run",
    "check": "check:check",
    "stability": "studies:stability",
    "reproduce": "studies:reproduce",
    "scaling": "tools:scaling",
    "examples": "tools:examples",
    "plot": "tools:plot",
    "doctor": "doctor:doctor",
    "setup-checkpoints": "setup_checkpoints:setup_checkpoints",
}
#: These commands run on all ranks, with DOLFINx.
_PARALLEL = ("run", "check", "stability", "reproduce")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    _report_warnings_plainly()
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        name = arguments.command
        if name == "run":
            watch_signals()
        # The garbage collector would go through the imported modules again and again.
        gc.disable()
        try:
            if name in _PARALLEL:
                start_stack(arguments.petsc_options)
            elif not _is_speaker():
                return 0
            command = pkgutil.resolve_name(f"hpc_asfem.cli.{_COMMANDS[name]}")
        finally:
            gc.freeze()
            gc.enable()
        return command(arguments) or 0
    except AsfemError as error:
        if _is_speaker():
            print(f"error: {error}", file=sys.stderr, flush=True)
        return error.exit_status
    except KeyboardInterrupt:
        return _fail_alone("interrupted.", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail_alone("the output was closed.")
    except Exception as error:
        return _fail_alone(_explain(error))


def _world() -> Any:
    """Give the world's communicator if MPI has started with several ranks, and else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.COMM_WORLD.size > 1 else None


def _is_speaker() -> bool:
    """Tell whether this is the one process that prints."""
    world = _world()
    return (world.rank if world else environment.launched_as()[0]) == 0


def _report_warnings_plainly() -> None:
    default = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, ProblemWarning):
            _give_notice("warning", str(message), sys.stderr)
        elif _is_speaker():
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
        if _is_speaker():
            with SCREEN.line():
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
    if world := _world():
        from hpc_asfem.parallel import abort

        abort(status, f"error on rank {world.rank}: {message}")
    print(f"error: {message}", file=sys.stderr, flush=True)
    return status
