"""VTK's readers run in a process of their own, as some die of a file that they do not expect.

The process stays for a moment after each file, since starting it takes longer than reading a small
file.
"""

import logging
import os
import pickle
import select
import signal
import subprocess
import sys
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from hpc_asfem import environment
from hpc_asfem.errors import InputError, notify
from hpc_asfem.meshfiles import formats
from hpc_asfem.meshfiles.raw import RawMesh, Request

#: The process waits so many seconds for another file, as a series is read one step at a time.
_IDLE = 3
_PROGRAM = (
    "import sys, mpi4py; mpi4py.rc.initialize = False; sys.path[:] = sys.argv[1:]; "
    "from hpc_asfem.meshfiles.isolated import serve; serve()"
)


class _Child:
    latest: "_Child | None" = None

    def __init__(self) -> None:
        # Both ends stay open here: PETSc would end the run at a write to a broken pipe.
        reading, writing = os.pipe()
        self._ends = os.fdopen(reading, "rb"), os.fdopen(writing, "wb")
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, *sys.path],
            stdin=self._ends[0],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment.without_launcher(),
        )

    def answer(self, question: Any) -> Any:
        """Send a question and wait for the answer. None means that the process had left."""
        pickle.dump(question, self._ends[1])
        self._ends[1].flush()
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            _Child.latest = None
        for file in (*self._ends, self._process.stdout):
            file.close()
        if (status := self._process.wait()) == -signal.SIGKILL:
            raise InputError("its reader was killed, most likely for want of memory. Use more.")
        if status:
            cause = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise InputError(
                f"VTK's reader died of it ({cause}), as ParaView's would. Save it in another "
                "format, such as .vtu or .msh."
            )
        return None


def read(path: Path, request: Request) -> RawMesh:
    """Read a whole mesh with VTK, and pass on the notices and errors of its process."""
    question = (Path.cwd(), path, request)
    # A process that has left for idleness gives no answer, and then a new one is asked.
    if not (answer := _Child.latest and _Child.latest.answer(question)):
        _Child.latest = _Child()
        answer = _Child.latest.answer(question)
    if answer is None:
        raise InputError("VTK's reader gave up on it.")
    raw, request.times[:], notices = answer
    for notice in notices:
        notify(notice.getMessage())
    if isinstance(raw, InputError):
        raise raw
    return raw


def serve() -> None:
    """Answer the questions on standard input, until none has come for a while."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # VTK prints there.
    logger = logging.getLogger("hpc_asfem")
    logger.setLevel(logging.INFO)
    while select.select([sys.stdin], [], [], _IDLE)[0]:
        try:
            folder, path, request = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        os.chdir(folder)
        logger.handlers = [notices := BufferingHandler(sys.maxsize)]
        pickle.dump((_read(path, request), request.times, notices.buffer), answers, protocol=5)
        answers.flush()


def _read(path: Path, request: Request) -> RawMesh | InputError:
    try:
        from hpc_asfem.meshfiles import vtk_files

        with formats.guarded():
            return vtk_files.read(path, request)
    except ImportError as error:
        return InputError(
            f"reading it needs VTK, which does not load ({error}). Run `pip install vtk`."
        )
    except InputError as error:
        return error
