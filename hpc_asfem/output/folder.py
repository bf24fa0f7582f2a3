"""The results folder: one run at a time, and nothing overwritten unasked. Used on rank 0."""

import fcntl
import itertools
import os
import platform
import shutil
from pathlib import Path
from typing import IO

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
    lock(path).close()
    if not overwrite and any(entry.name != ".lock" for entry in path.iterdir()):
        raise InputError(f"--out: {path} is not empty. Add --overwrite, or choose another folder.")
    return path


def lock(folder: Path) -> IO[str]:
    """Make a folder and lock it until the returned file is closed, or the process ends."""
    path = folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("a+")
    except OSError as error:
        raise InputError(
            f"--out: cannot write in {folder} ({error.strerror}). Choose another folder."
        ) from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        raise InputError(
            f"--out: another run is using {folder} ({path.read_text().strip()}). "
            "Wait for it to end, or choose another folder."
        ) from None
    except OSError:
        warn(f"the file system of {folder} has no locks. Make sure that no other run uses it.")
    with writing(path):
        file.truncate(0)
        os.write(file.fileno(), f"process {os.getpid()} on {platform.node()}\n".encode())
    return file


def clear(folder: Path, overwrite: bool) -> None:
    """Delete the results and nothing else. If there are any, that needs `overwrite`."""
    # The checkpoints go first, so that a kill leaves none without its tables.
    for path in sorted(results_in(folder), key=lambda path: "checkpoints" not in path.parts):
        if not overwrite:
            raise InputError(
                f"--out: {folder} already holds results. Add --resume to continue that run, "
                "--overwrite to replace it, or choose another folder."
            )
        with writing(path):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
    if overwrite:
        remove_empty_folders(folder)


def set_aside(folder: Path) -> None:
    """Move results that cannot be resumed into a folder of their own."""
    found = results_in(folder)
    if all(path.name.startswith(".") for path in found):
        # There is at most a first checkpoint that was never completed.
        clear(folder, overwrite=True)
        return
    names = (folder / f"previous-{number}" for number in itertools.count(1))
    target = next(path for path in names if not path.exists())
    with writing(target):
        for path in found:
            moved = target / path.relative_to(folder)
            moved.parent.mkdir(parents=True, exist_ok=True)
            path.rename(moved)
    remove_empty_folders(folder)
    warn(f"there is no checkpoint to resume. Starting afresh; the old files are in {target}.")
