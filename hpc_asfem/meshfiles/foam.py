"""This module finds the regions, times, patches and points of an OpenFOAM case.

`stage` lays out one region at one time as a plain case. VTK then reads the mesh that OpenFOAM would
use at that time, and needs to know nothing of regions or collated files.
"""

import gzip
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.raw import Request
from hpc_asfem.parallel import Array

_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_OF_RANKS = re.compile(r"processor\d+|processors\d+(_\d+-\d+)?")
_BLOCK = re.compile(rb"(?i)//\s*processor\s*(\d+)\s+(\d+)\s*\(")
_HEADER = re.compile(rb"(?s)FoamFile\s*\{.*?\}")
_COMMENT = re.compile(rb"(?s)/\*.*?\*/|//[^\n]*")
_LIST_START = re.compile(rb"(?s)(?:\s|/\*.*?\*/|//[^\n]*\n)*+(\d*)\s*\(?")
_KINEMATIC = re.compile(rb"dimensions\s*\[\s*0\s+2\s+-2[\s0]*\]")
_COUPLED = re.compile(r"(?i)cyclic|overset|ggi|mixingPlane|couple")
#: A point's number is split at this power of two, since single precision holds both parts exactly.
_LABEL_BASE = 2**20


class UnreadableFieldError(InputError):
    """A field's file uses syntax that only OpenFOAM itself can expand."""


class Region(NamedTuple):
    """A region is one mesh of a case. The name of the default region is empty."""

    case: Path
    name: str


def region_of(path: Path) -> Region:
    """Find the mesh that a path stands for: a case, a file in it, or a region's folder."""
    folder = (
        path if path.is_dir() else path.absolute().parents[1 if path.name == "controlDict" else 0]
    )
    if folder.name == "polyMesh":
        folder = folder.parent
        if _is_instance(folder):
            return Region(_case_above(folder), "")
    meshes = _meshes_in(folder)
    if not meshes and (folder / "polyMesh").is_dir() and _is_instance(folder.absolute().parent):
        return Region(_case_above(folder.absolute().parent), folder.name)
    if not meshes:
        raise InputError(
            f"{folder} is no OpenFOAM case with a mesh: it lacks constant/polyMesh. Give the "
            "case's folder after blockMesh, or a mesh file."
        )
    if len(meshes) > 1:
        choices = [f"'{mesh.parent if name else mesh}'" for name, mesh in sorted(meshes.items())]
        raise InputError(
            "it is an OpenFOAM case with several regions, and only one can be solved on. Give "
            f"the folder of that region's mesh: {' or '.join(choices)}."
        )
    return Region(folder, *meshes)


def _is_instance(folder: Path) -> bool:
    """Tell whether OpenFOAM looks for meshes in a folder, which is `constant` or a time."""
    return folder.name == "constant" or bool(_TIME.fullmatch(folder.name))


def _case_above(instance: Path) -> Path:
    parent = instance.absolute().parent
    return parent.parent if _OF_RANKS.fullmatch(parent.name) else parent


def _meshes_in(case: Path) -> dict[str, Path]:
    """Find a polyMesh folder of each region, by the region's name."""
    found: dict[str, Path] = {}
    for root in (case, case / "processor0", *sorted(case.glob("processors[0-9]*"))):
        for instance in (root / "constant", *times_in(root)):
            for faces in _files([instance / "polyMesh", *instance.glob("*/polyMesh")], "faces"):
                mesh = faces.parent
                found.setdefault("" if mesh.parent == instance else mesh.parent.name, mesh)
    return found


def _files(folders: Sequence[Path], name: str) -> list[Path]:
    """List the file of this name in each folder that has one, which may be compressed."""
    plain = (folder / name for folder in folders)
    paths = (path if path.is_file() else path.with_suffix(".gz") for path in plain)
    return list(filter(Path.is_file, paths))


def _content(path: Path) -> bytes:
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def times_in(folder: Path) -> list[Path]:
    """List the time folders in ascending order."""
    found = (path for path in folder.glob("*") if _TIME.fullmatch(path.name) and path.is_dir())
    return sorted(found, key=lambda path: float(path.name))


def newest_results(region: Region) -> list[Path]:
    """Choose the case itself or the folders of one decomposition, whichever has the latest time."""
    case = region.case
    ranks = [path for path in case.glob("processor*") if _OF_RANKS.fullmatch(path.name)]
    ranks.sort(key=lambda path: [int(number) for number in re.findall(r"\d+", path.name)])
    # All uncollated folders form one group. Collated ones are grouped by their number of ranks.
    groups: dict[str, list[Path]] = {}
    for path in ranks:
        groups.setdefault(path.name.partition("_")[0] if _is_collated(path) else "", []).append(
            path
        )
    choices = [
        folders
        for folders in ([case], *groups.values())
        if _files(_mesh_folders(folders[0], region.name, np.inf), "faces")
    ]
    return max(
        choices,
        key=lambda folders: max((float(time.name) for time in times_in(folders[0])), default=0),
    )


def _is_collated(folder: Path) -> bool:
    return folder.name.startswith("processors")


def _mesh_folders(root: Path, region: str, time: float) -> list[Path]:
    """List where OpenFOAM looks for a mesh's files: from `time` backwards, then in `constant`."""
    earlier = [each for each in reversed(times_in(root)) if float(each.name) <= time]
    return [each / region / "polyMesh" for each in (*earlier, root / "constant")]


def _mesh_files(root: Path, region: str, time: float) -> list[Path]:
    """Find the mesh at a time. One that only moves has newer points than faces."""
    folders, files = _mesh_folders(root, region, time), []
    for name in ("faces", "points", "owner", "boundary"):
        if not (found := _files(folders, name)):
            raise InputError(
                f"{folders[-1]} lacks the file '{name}', and no time up to {time:g} has one. Copy "
                "the whole case, or pick a later time with mesh.step."
            )
        files.append(found[0])
    beside_faces = [files[0].parent]
    return files + _files(beside_faces, "neighbour") + _files(beside_faces, "cellZones")


def stage(region: Region, folders: Sequence[Path], time: str | None, target: Path) -> list[Path]:
    """Link the mesh and the fields of one time into `target`, and return its polyMesh folders."""
    for root in folders:
        own = target if root == region.case else target / root.name
        mesh = _mesh_files(root, region.name, float(time) if time else -np.inf)
        fields = _without_meshes(root / time / region.name) if time else []
        for place, files in (("constant/polyMesh", mesh), (time or "0", fields)):
            for path in files:
                if root == region.case or not _is_collated(root):
                    _link(path, own / place)
                elif path.is_file():
                    _uncollate(path, root, target, place)
    # A field may include files from elsewhere in the case.
    for path in _without_meshes(region.case / "constant"):
        _link(path, target / "constant")
    for path in region.case.iterdir():
        if not (_is_instance(path) or path.name.startswith("processor")):
            _link(path, target)
    return sorted([*target.glob("constant/polyMesh"), *target.glob("processor*/constant/polyMesh")])


def _without_meshes(folder: Path) -> list[Path]:
    return [
        path
        for path in folder.glob("*")
        if path.name not in ("polyMesh", "lagrangian") and not (path / "polyMesh").is_dir()
    ]


def _link(path: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / path.name).symlink_to(path.absolute())


def _uncollate(path: Path, root: Path, target: Path, place: str) -> None:
    """Write each rank's piece of a collated file by itself, since VTK reads no collated files."""
    first = int(found[1]) if (found := re.search(r"_(\d+)-", root.name)) else 0
    for rank, content in enumerate(_pieces(_content(path)), first):
        (folder := target / f"processor{rank}" / place).mkdir(parents=True, exist_ok=True)
        (folder / path.name.removesuffix(".gz")).write_bytes(content)


def _pieces(content: bytes) -> Iterator[bytes]:
    """Split a collated file. A piece without a header gets that of the one before it."""
    place, header = 0, b""
    while found := _BLOCK.search(content, place):
        place = found.end() + int(found[2])
        piece = content[found.end() : place]
        own = _HEADER.search(piece[:4000])
        yield piece if own else header + b"\n" + piece
        header = own[0] if own else header


def is_incompressible(meshes: Sequence[Path]) -> bool:
    """Tell whether a staged case has its pressure in m²/s², as only a constant density allows."""
    files = _files(times_in(meshes[0].parents[1]), "p")
    return any(_KINEMATIC.search(_content(path)[:4000]) for path in files)


def _patches(meshes: Sequence[Path]) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the entries of each patch in all ranks' polyMesh folders."""
    for path in _files(meshes, "boundary"):
        text = _COMMENT.sub(b"", _content(path)).decode("utf-8", "replace")
        for name, body in re.findall(r"([^\s{}();]+)\s*\{((?:[^{}]|\{[^{}]*\})*)\}", text):
            flat = re.sub(r"\w*\s*\{[^{}]*\}", "", body)
            entries = dict(re.findall(r'(\w+)\s+"?([^;]*?)"?\s*;', flat))
            if "type" in entries:
                yield name, entries


def patch_types(meshes: Sequence[Path], request: Request) -> tuple[dict[str, str], list[str]]:
    """Read the type of each patch that has faces, and refuse patches that join two places.

    The second result has a warning if some patches copy their values from another place.
    """
    types, coupled, mapped, ranks = {}, {}, {}, len(meshes)
    for name, entries in _patches(meshes):
        kind = entries["type"]
        if int(entries.get("neighbProcNo", 0)) >= ranks or (kind == "processor" and ranks == 1):
            raise InputError(
                f"it is only a part of a decomposed case: its patch '{name}' leads to a "
                "rank that is missing. Give the folder that holds all the processor folders."
            )
        if has_faces := entries.get("nFaces") != "0":
            types[name] = kind
        # A non-conformal patch gets its faces from its original patch only when OpenFOAM runs.
        if has_faces or "originalPatch" in entries:
            name = entries.get("originalPatch", name)
            if "mapped" in kind.lower():
                mapped[name] = kind
            elif _COUPLED.search(kind) or entries.keys() & {"neighbourPatch", "shadowPatch"}:
                coupled[name] = kind
    if coupled:
        request.lose(
            "cyclic", f"{_listed(coupled)}, which is not supported: nothing would pass between them"
        )
    if not mapped:
        return types, []
    return types, [
        f"{_listed(mapped)}, so OpenFOAM takes their values from another place. Here they are "
        "ordinary boundaries. Give each the condition that it should have."
    ]


def _listed(kinds: dict[str, str]) -> str:
    names = ", ".join(map(repr, list(kinds)[:6]))
    return f"its patches {names} are of type {' or '.join(dict.fromkeys(kinds.values()))}"


def label_points(meshes: Sequence[Path]) -> Array:
    """Read the points of staged meshes, and leave each point's number in place of its coordinates.

    VTK rounds coordinates to single precision, which is half a metre on a map. It only passes them
    on, so `labelled` can look up the exact ones afterwards.
    """
    found, count = [], 0
    for path in _files(meshes, "points"):
        found.append(points := _points(_content(path)))
        labels = np.zeros(points.shape, "<f8")
        labels[:, 0], labels[:, 1] = np.divmod(count + np.arange(len(points)), _LABEL_BASE)
        count += len(points)
        path.unlink()  # It is a link, and the user's file must not be written through it.
        path.with_name("points").write_bytes(
            b'FoamFile { version 2.0; format binary; arch "LSB;label=32;scalar=64"; '
            b"class vectorField; object points; }\n%d\n(%b)\n" % (len(points), labels.tobytes())
        )
    return np.concatenate(found)


def labelled(points: Array, labels: Array) -> Array:
    """Look up the coordinates of the points whose numbers `label_points` gave to VTK."""
    high, low = labels[:, :2].astype(np.int64).T
    return points[high * _LABEL_BASE + low]


def _points(content: bytes) -> Array:
    """Parse a list of vectors, which is text or binary as its header says."""
    header = _HEADER.search(content)
    start = _LIST_START.match(content, header.end() if header else 0)
    assert start is not None
    try:
        if header and re.search(rb"format\s+binary", header[0]):
            order = ">" if b"MSB" in header[0] else "<"
            kind = order + ("f4" if b"scalar=32" in header[0] else "f8")
            values = np.frombuffer(content, kind, 3 * int(start[1]), start.end())
        else:
            text = _COMMENT.sub(b"", content[start.end() :]).translate(
                bytes.maketrans(b"();", b"   ")
            )
            values = np.fromstring(text.strip(), sep=" ")
        return values.astype(float).reshape(int(start[1] or -1), 3)
    except ValueError:
        raise InputError(
            "its polyMesh/points is truncated, or is no list of points. Copy the case again."
        ) from None
