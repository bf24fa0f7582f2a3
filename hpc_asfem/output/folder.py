"""The results folder: one run at a time, and nothing overwritten unasked. Used on rank 0."""

import errno
import fcntl
import itertools
import os
import platform
import shutil
from pathlib import Path

from hpc_asfem.errors import InputError, warn
from hpc_asfem.output.files import writing
from hpc_asfem.output.ownership import remove_empty_folders, results_in


def default_folder(name: str, reuse: bool) -> Path:
    """Give the first free one of results/NAME, NAME-2, ..., or with `reuse` the last in use."""
    last = free = Path("results", name)
    number = 1
    while free.exists():
        number += 1
        last, free = free, Path("results", f"{name}-{number}")
    return last if reuse else free


def study_folder(path: Path | None, name: str, overwrite: bool) -> Path:
    """Make the folder for a study, which must be empty unless its files may be overwritten."""
    path = path or default_folder(name, overwrite)
    Folder(path).close()
    if not overwrite and any(entry.name != ".lock" for entry in path.iterdir()):
        raise InputError(f"--out: {path} is not empty. Add --overwrite, or choose another folder.")
    return path


class Folder:
    """A results folder holds a lock, which the system releases however the process ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = (path / ".lock").open("a+")
        except OSError as error:
            raise InputError(
                f"--out: cannot write in {path} ({error.strerror}). Choose another folder."
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                holder = (path / ".lock").read_text().strip()
                self._lock.close()
                raise InputError(
                    f"--out: another run is using {path} ({holder}). "
                    "Wait for it to end, or choose another folder."
                ) from None
            warn(f"the file system of {path} has no locks. Make sure that no other run uses it.")
        with writing(path / ".lock"):
            self._lock.truncate(0)
            os.write(self._lock.fileno(), f"process {os.getpid()} on {platform.node()}\n".encode())

    def require_empty(self) -> None:
        if results_in(self.path):
            raise InputError(
                f"--out: {self.path} already holds results. Add --resume to continue that run, "
                "--overwrite to replace it, or choose another folder."
            )

    def clear(self) -> None:
        """Delete the results, and nothing else."""
        for path in results_in(self.path):
            with writing(path):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink()
        remove_empty_folders(self.path)

    def set_aside(self) -> None:
        """Move results that cannot be resumed into a folder of their own."""
        found = results_in(self.path)
        if all(path.name.startswith(".") for path in found):
            self.clear()  # There is at most a first checkpoint that was never completed.
            return
        names = (self.path / f"previous-{number}" for number in itertools.count(1))
        target = next(path for path in names if not path.exists())
        with writing(target):
            for path in found:
                moved = target / path.relative_to(self.path)
                moved.parent.mkdir(parents=True, exist_ok=True)
                path.rename(moved)
        remove_empty_folders(self.path)
        warn(f"there is no checkpoint to resume. Starting afresh; the old files are in {target}.")

    def close(self) -> None:
        self._lock.close()
