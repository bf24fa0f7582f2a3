"""A mesh as its file has it: cells of any shape, with their groups and data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.errors import InputError, notify, suggest
from hpc_asfem.parallel import Array

#: The dimension and the number of corners of each shape. Polygons have as many as they have nodes.
SHAPES = {
    "point": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "polygon": (2, None),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
    "pentagonal prism": (3, 10),
    "hexagonal prism": (3, 12),
    "polyhedron": (3, None),
}
LOSSES = ("cyclic", "fractures")
_NOT_TAGS = (
    "geometrical",
    "entityids",
    "partition",
    "ghost",
    "original",
    "rank",
    "process",
    "proc_id",
    "bulk_",
    "_ids",
    "file_id",
    "cellid",
    "element_side",
    "level",
)
_LIKELY_TAGS = (
    "physical",
    "material",
    "tag",
    "marker",
    "region",
    "boundar",
    "geometryids",
    "attribute",
    "zone",
    "block",
    "subdomain",
)


@dataclass(frozen=True)
class Request:
    """Which part of a file is wanted."""

    step: int = -1
    tags: Sequence[str] = ()
    says_which: bool = True
    fields: Collection[str] | None = None
    """The fields that must be read; by default all."""
    without: Sequence[str] = ()
    """What the file may lose, of LOSSES."""
    times: list[float] = field(default_factory=list)
    """The times of the file, once a step has been picked."""

    def lose(self, kind: str, what: str) -> None:
        """Refuse what cannot be honoured, unless its loss is accepted."""
        if kind not in self.without:
            raise InputError(f'{what}. To accept that, set mesh.without = "{kind}".')

    def pick_step(self, times: Sequence[float]) -> int:
        """The index of the wanted time step; a file without any has one."""
        count = max(len(times), 1)
        if not -count <= self.step < count:
            raise InputError(
                f"mesh.step is {self.step}, but the file has {count} time step(s). Give an index "
                f"from 0 to {count - 1}, or -1 for the last."
            )
        self.times[:] = times
        if count > 1 and self.says_which:
            notify(f"of the file's {count} time steps, took that at t = {times[self.step]:g}.")
        return self.step % count


class Block(NamedTuple):
    """Cells of one shape and node count. For polyhedra, faces, with a cell's row for each."""

    shape: str
    nodes: Array
    rows: Array
    """Each cell's place in `RawMesh.cell_data` and `.groups`."""
    tags_only: bool = False
    """Whether these repeat cells of other blocks."""

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass
class RawMesh:
    """The whole mesh, or a rank's share of its points and simplices."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    #: Rows with a tag number for each. A row may be in several groups.
    groups: list[tuple[Array, Array]] = field(default_factory=list)
    #: The number of each name, by dimension.
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    tag_arrays: list[str] = field(default_factory=list)
    """The arrays that the tags came from."""
    row_count: int = 0
    patch_types: dict[str, str] | None = None
    """The type of each patch of an OpenFOAM case. Even a patch that lies inside is a boundary."""
    is_incompressible: bool = False

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    def new_rows(self, count: int) -> Array:
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count)

    def add_group(self, rows: Array, numbers: Any) -> None:
        self.groups.append((rows, np.broadcast_to(numbers, len(rows)).astype(np.int64)))

    def add_tag_array(self, rows: Array, arrays: Mapping[str, Array], request: Request) -> bool:
        """Tag `rows` from the array that was asked for, or from the likeliest. False if none."""
        scalars = {n: v.ravel() for n, v in arrays.items() if v.shape[1:] in ((), (1,))}
        names = [name for name in request.tags if name in scalars]
        if not request.tags:
            names = _candidates(scalars)
            if len(names) > 1:
                notify(
                    f"took the tags from the array '{names[0]}', and not from "
                    f"{', '.join(map(repr, names[1:6]))}. mesh.tags picks another."
                )
        for name in names[:1]:
            if not (scalars[name] == np.round(scalars[name])).all():
                raise InputError(f"the array '{name}' has fractions. Give mesh.tags whole numbers.")
            self.add_group(rows, scalars[name])
            self.tag_arrays.append(name)
        return bool(names)

    def check_tags(self, request: Request) -> None:
        for name in request.tags:
            if name not in self.tag_arrays:
                advice = suggest(name, self.cell_data)
                raise InputError(f"it has no cell array '{name}' for mesh.tags. {advice}")


def _candidates(arrays: Mapping[str, Array]) -> list[str]:
    """The integer arrays that may be tags, the likeliest first."""

    def rank(name: str) -> int:
        found = (place for place, word in enumerate(_LIKELY_TAGS) if word in name.lower())
        return next(found, len(_LIKELY_TAGS))

    names = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu" and not any(word in name.lower() for word in _NOT_TAGS)
        if name not in ("ids", "object_id")
    ]
    return sorted(names, key=rank) or [name for name in arrays if name == "CellEntityIds"]


def rows_of(values: Array, starts: Array, width: int) -> Array:
    """The `width` values from each start on."""
    return np.asarray(values[starts[:, None] + np.arange(width)])
