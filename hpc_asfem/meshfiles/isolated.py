"""VTK's readers in a process of their own, as some die of a file that they do not expect."""

import logging
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hpc_asfem import environment
from hpc_asfem.errors import InputError, notify
from hpc_asfem.meshfiles import formats
from hpc_asfem.meshfiles.raw import RawMesh, Request

_PROGRAM = (
    "import pickle, sys, mpi4py; mpi4py.rc.initialize = False; "
    "sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from hpc_asfem.meshfiles.isolated import serve; serve()"
)


def read(path: Path, request: Request) -> RawMesh:
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        ended = subprocess.run(
            [sys.executable, "-P", "-c", _PROGRAM],
            input=pickle.dumps(sys.path) + pickle.dumps((path, request, answer)),
            env=environment.without_launcher(),
            capture_output=True,
            check=False,
        )
        if ended.returncode == -signal.SIGKILL:
            raise InputError("its reader was killed, most likely for want of memory. Use more.")
        if ended.returncode:
            said = ended.stderr.decode("utf-8", "replace").strip().rpartition("\n")[2]
            cause = signal.strsignal(-ended.returncode) if ended.returncode < 0 else said
            raise InputError(
                f"VTK's reader died of it ({cause:.200}), as ParaView's would. Save it in another "
                "format, such as .vtu or .msh."
            )
        with answer.open("rb") as file:
            raw, request.times[:], notices = pickle.load(file)
    for notice in notices:
        notify(notice)
    if isinstance(raw, InputError):
        raise raw
    assert isinstance(raw, RawMesh)
    return raw


def serve() -> None:
    path, request, answer = pickle.load(sys.stdin.buffer)
    notices: list[str] = []
    logger = logging.getLogger("hpc_asfem")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda record: bool(notices.append(record.getMessage())))  # type: ignore[func-returns-value]
    try:
        found: Any = formats.guarded(lambda: _read(path, request))
    except InputError as error:
        found = error
    with answer.open("wb") as file:
        pickle.dump((found, request.times, notices), file, protocol=5)


def _read(path: Path, request: Request) -> RawMesh:
    try:
        from hpc_asfem.meshfiles import vtk_files
    except ImportError as error:
        raise InputError(
            f"reading it needs VTK, which does not load ({error}). Run `pip install vtk`."
        ) from None
    return vtk_files.read(path, request)
