"""Writing files so that a kill or a full disk never leaves half of one."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hpc_asfem.errors import RunError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a clear error."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = "Free some space or quota" if full else "Check the folder and its permissions"
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. {fix}, then run again with --resume."
        ) from None


def unused_name(path: Path) -> Path:
    """Make a hidden name beside `path` that nothing has had."""
    return path.with_name(f".{path.name}-{os.urandom(6).hex()}")


def replace_text(path: Path, text: str) -> None:
    """Write the file whole or not at all."""
    partial = unused_name(path)
    with writing(path):
        try:
            partial.write_text(text, encoding="utf-8")
            sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def to_json(value: Any) -> str:
    """Write a value as strict JSON, with null for a number that is not finite."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    return json.dumps(finite, indent=1, ensure_ascii=False) + "\n"


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def read_collection(path: Path) -> dict[float, str]:
    """Give the files that a .pvd file lists, by their times. A damaged one lists none."""
    try:
        entries = ElementTree.parse(path).iter("DataSet")
        return {float(entry.attrib["timestep"]): entry.attrib["file"] for entry in entries}
    except (OSError, ValueError, KeyError, ElementTree.ParseError):
        return {}
