"""An OpenFOAM case's folder: its patches' types, and its collated files as those of the ranks."""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path

from hpc_asfem.errors import InputError

_NUMBER = re.compile(r"[\d.]+(e[-+]?\d+)?")
_BLOCK = re.compile(rb"(?i)//\s*processor\s*(\d+)\s+(\d+)\s*\(")
_HEADER = re.compile(rb"(?s)FoamFile\s*\{.*?\}")


def case_of(path: Path) -> Path:
    case = path if path.is_dir() else path.parents[path.name == "controlDict"]
    if not (
        (case / "constant/polyMesh").is_dir() or any(case.glob("processor*/constant/polyMesh"))
    ):
        raise InputError(
            f"{case} is no OpenFOAM case with a mesh: it lacks constant/polyMesh. Give the case's "
            "folder after blockMesh, or a mesh file."
        )
    return case


def _content(path: Path) -> bytes:
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def patch_types(case: Path) -> dict[str, str]:
    """Of those that have faces."""
    files = [*case.glob("constant/polyMesh/boundary*")] or case.glob(
        "processor*/constant/polyMesh/boundary*"
    )
    found = {}
    for path in (each for each in files if each.name in ("boundary", "boundary.gz")):
        text = re.sub(r"(?s)/\*.*?\*/|//[^\n]*", "", _content(path).decode("utf-8", "replace"))
        for name, body in re.findall(r"([^\s{}();]+)\s*\{((?:[^{}]|\{[^{}]*\})*)\}", text):
            kind = re.search(r"(?:^|;)\s*type\s+(\w+)", body)
            if kind and not re.search(r"nFaces\s+0\s*;", body):
                found[name] = kind[1]
    return found


def _latest_time(folder: Path) -> float:
    names = [path.name for path in folder.glob("[0-9]*") if path.is_dir()]
    return max((float(name) for name in names if _NUMBER.fullmatch(name)), default=0)


def newest_results(case: Path) -> list[Path]:
    """The case itself, or processor0, or the folders of one collated decomposition."""
    choices = [[case]] * (case / "constant/polyMesh").is_dir()
    choices += [[case / "processor0"]] * (case / "processor0").is_dir()
    collated = sorted(case.glob("processors[0-9]*"))
    for stem in dict.fromkeys(folder.name.partition("_")[0] for folder in collated):
        choices.append([each for each in collated if each.name.partition("_")[0] == stem])
    return max(choices, key=lambda folders: _latest_time(folders[0]))


def times_in(folder: Path) -> list[Path]:
    found = (path for path in folder.iterdir() if _NUMBER.fullmatch(path.name) and path.is_dir())
    return sorted(found, key=lambda path: float(path.name))


def uncollate(folders: list[Path], time: str | None, target: Path) -> None:
    """Write the mesh and one time as processor0 and so on. VTK reads no collated files."""
    for folder in folders:
        first = int(found[1]) if (found := re.search(r"_(\d+)-", folder.name)) else 0
        files = [*folder.glob("constant/polyMesh/*"), *(folder.glob(f"{time}/*") if time else ())]
        files += folder.glob(f"{time}/polyMesh/*")
        for path in filter(Path.is_file, files):
            for rank, content in enumerate(_pieces(_content(path)), first):
                name = str(path.relative_to(folder)).removesuffix(".gz")
                (piece := target / f"processor{rank}" / name).parent.mkdir(
                    parents=True, exist_ok=True
                )
                piece.write_bytes(content)


def _pieces(content: bytes) -> Iterator[bytes]:
    """Only the first need have a header."""
    place, header = 0, b""
    while found := _BLOCK.search(content, place):
        place = found.end() + int(found[2])
        piece = content[found.end() : place]
        own = _HEADER.search(piece[:4000])
        yield piece if own else header + b"\n" + piece
        header = own[0] if own else header
