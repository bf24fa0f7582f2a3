"""Checkpoint folders: each appears whole or not at all, and is verified before it is read."""

import errno
import json
import operator
import os
import shutil
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpc_asfem.errors import InputError, warn
from hpc_asfem.output.files import replace_text, sync, to_json, unused_name, writing
from hpc_asfem.parallel import Comm, collectively, on_root

FORMAT_VERSION = 4
MANIFEST = "manifest.json"
_KEEP = 2  # The checkpoint before the newest serves if the newest is damaged.
Manifest = dict[str, Any]


def commit(
    comm: Comm, store: Path, level: int, size: int, write: Callable[[Path], Manifest]
) -> None:
    """Have `write` fill a new folder of about `size` bytes, then make it visible. Collective."""
    # On NFS, a node that knows a name from before would write into the folder that had it then.
    partial, final = comm.bcast(unused_name(store / "partial")), store / f"level-{level:04d}"

    def prepare() -> None:
        with writing(final):
            for leftover in (*store.glob(".partial*"), *store.glob(".removed*")):
                shutil.rmtree(leftover, ignore_errors=True)
            partial.mkdir(parents=True)
            # ADIOS2 cannot recover from a write that fails on only some of the ranks.
            if shutil.disk_usage(partial).free < size:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    on_root(comm, prepare)
    manifest = {"format_version": FORMAT_VERSION, **write(partial)}
    comm.Barrier()
    files = on_root(comm, lambda: sorted(filter(Path.is_file, partial.rglob("*"))))
    own = {}
    with collectively(comm), writing(final):
        for path in files[comm.rank :: comm.size]:
            sync(path)
            own[path.relative_to(partial).as_posix()] = _checksum(path)
    manifest["checksums"] = comm.allreduce(own, operator.or_)

    def publish() -> None:
        content = json.loads(to_json(manifest))
        replace_text(partial / MANIFEST, to_json(content | {"checksum": _digest(content)}))
        with writing(final):
            for path in (*filter(Path.is_dir, partial.iterdir()), partial):
                sync(path)
            # Checkpoints at this level or above are repeats, or were found damaged on resuming.
            older = _hidden([path for path in _newest_first(store) if _level_of(path) >= level])
            partial.rename(final)
            sync(store)
            for path in older + _hidden(_newest_first(store)[_KEEP:]):
                shutil.rmtree(path, ignore_errors=True)

    on_root(comm, publish)


def newest_intact(comm: Comm, store: Path) -> tuple[Path, Manifest] | None:
    """Find the newest checkpoint whose files are as they were written. Collective."""
    for path in on_root(comm, lambda: _newest_first(store)):
        manifest: Manifest | None = on_root(comm, lambda: _read_manifest(path))  # noqa: B023
        own = list(manifest["checksums"].items())[comm.rank :: comm.size] if manifest else []
        if manifest and not comm.allreduce(sum(_checksum(path / n) != crc for n, crc in own)):
            return path, manifest
        warn(f"the checkpoint {path} is damaged. Falling back to the one before it, if any.")
    return None


def _read_manifest(path: Path) -> Manifest | None:
    try:
        manifest: Manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
        newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{path} has format version {manifest['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade hpc_asfem."
        )
    return manifest if manifest.pop("checksum", None) == _digest(manifest) else None


def _digest(manifest: Manifest) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _checksum(path: Path) -> int | None:
    crc = 0
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 22):
                crc = zlib.crc32(block, crc)
    except OSError:
        return None
    return crc


def _level_of(path: Path) -> int:
    return int(path.name.removeprefix("level-"))


def _newest_first(store: Path) -> list[Path]:
    found = [path for path in store.glob("level-*") if path.name[6:].isdecimal()]
    return sorted(found, key=_level_of, reverse=True)


def _hidden(paths: list[Path]) -> list[Path]:
    """Rename folders before their removal, so that a kill leaves no half under a valid name."""
    return [path.rename(unused_name(path.with_name("removed"))) for path in paths]
