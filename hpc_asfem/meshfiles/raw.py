"""The readers return a mesh as its file has it: cells of any shape, with their groups and data."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.errors import InputError, notify, suggest
from hpc_asfem.parallel import Array

#: Each shape has this dimension and number of corners. In a polygon, all nodes are corners.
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
#: mesh.without can accept the loss of these features of a file.
LOSSES = ("cyclic", "fractures")
#: Writers put these words into the names of integer arrays that number cells, ranks or levels.
_NOT_TAGS = re.compile(
    "(?i:geometrical|entityids|partition|ghost|original|rank|process|proc_id|bulk_|_ids|file_id"
    "|cellid|element_side|level)|^ids$|^object_id$"
)
#: An array whose name has one of these words is preferred as the tags, and earlier words win.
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
    """A request holds the checked arguments of `read_mesh`, which docs/mesh-files.md explains."""

    step: int = -1
    wants_all_steps: bool = False
    tags: Sequence[str] = ()
    fields: Collection[str] | None = None
    without: Sequence[str] = ()
    tag_files: list[Path] | None = None
    scale: float = 1
    merge: bool = True
    flatten: bool = False
    times: list[float] = field(default_factory=list)
    """`pick_step` records the file's times here."""

    def lose(self, kind: str, what: str) -> None:
        """Refuse a feature that cannot be honoured, unless mesh.without accepts its loss."""
        if kind not in self.without:
            raise InputError(f'{what}. To accept that, set mesh.without = "{kind}".')

    def pick_step(self, times: Sequence[float]) -> int:
        """Return the index of the wanted time step. A file without times has one step."""
        count = max(len(times), 1)
        if not -count <= self.step < count:
            raise InputError(
                f"mesh.step is {self.step}, but the file has {count} time step(s). Give an index "
                f"from 0 to {count - 1}, or -1 for the last."
            )
        self.times[:] = map(float, times)
        if count > 1 and not self.wants_all_steps:
            notify(f"of the file's {count} time steps, took that at t = {times[self.step]:g}.")
        return self.step % count


class Block(NamedTuple):
    """A block holds cells of one shape and node count.

    A block of polyhedra holds their faces instead, each with the row of its cell.
    """

    shape: str
    nodes: Array
    rows: Array
    """A cell's row is its place in `RawMesh.cell_data` and `RawMesh.groups`."""
    tags_only: bool = False
    """A block that only carries tags repeats cells or facets of other blocks."""

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass
class RawMesh:
    """A raw mesh is all of a file's mesh, or one rank's share of its points and simplices."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    #: Each group has some rows, and a tag number for each row. A row may be in several groups.
    groups: list[tuple[Array, Array]] = field(default_factory=list)
    #: names[dim][name] is the tag number of a named group of cells of that dimension.
    names: defaultdict[int, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    warnings: list[str] = field(default_factory=list)
    tag_arrays: list[str] = field(default_factory=list)
    """The tags were taken from the arrays with these names."""
    row_count: int = 0
    patch_types: dict[str, str] | None = None
    """Only an OpenFOAM case has patches. Even a patch that lies inside is a boundary."""
    is_incompressible: bool = False

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    @property
    def cell_blocks(self) -> list[Block]:
        """These blocks make up the domain, whereas the others carry tags."""
        dim = self.dim
        return [block for block in self.blocks if block.dim == dim and not block.tags_only]

    @property
    def cell_rows(self) -> Array:
        return np.concatenate([block.rows for block in self.cell_blocks])

    def add_block(self, shape: str, nodes: Array) -> Array:
        """Add cells of one shape behind all others, and return their rows."""
        rows = self.row_count + np.arange(len(nodes))
        self.blocks.append(Block(shape, nodes, rows))
        self.row_count += len(nodes)
        return rows

    def append_cells(self, other: "RawMesh", first_point: int) -> None:
        """Add the cells and groups of another mesh, whose points begin at `first_point` here."""
        self.blocks += [
            block._replace(nodes=block.nodes + first_point, rows=block.rows + self.row_count)
            for block in other.blocks
        ]
        self.groups += [(rows + self.row_count, numbers) for rows, numbers in other.groups]
        self.tag_arrays += other.tag_arrays
        self.row_count += other.row_count

    def add_group(self, rows: Array, numbers: Any) -> None:
        self.groups.append((rows, np.full(len(rows), numbers, np.int64)))

    def add_named_group(self, dim: int, name: str, rows: Array, taken: Sequence[int] = ()) -> None:
        """Tag rows with the number of a name. A new name gets a number above all in `taken`."""
        names = self.names[dim]
        self.add_group(rows, names.setdefault(name, max([*names.values(), *taken], default=0) + 1))

    def tag_by_array(self, arrays: Mapping[str, Array], request: Request, rows: Any = ...) -> bool:
        """Tag cells by the requested array or the likeliest one, and tell whether there is any.

        The arrays start at row 0. If `rows` is given, only those are tagged.
        """
        scalars = {n: v.ravel() for n, v in arrays.items() if v.shape[1:] in ((), (1,))}
        names = [name for name in request.tags if name in scalars]
        if not request.tags:
            names = _candidates(scalars)
            if len(names) > 1:
                notify(
                    f"took the tags from the array '{names[0]}', and not from "
                    f"{', '.join(map(repr, names[1:6]))}. mesh.tags picks another."
                )
        if names:
            tags = scalars[names[0]]
            self.add_group(np.arange(len(tags))[rows], whole_numbers(names[0], tags[rows]))
            self.tag_arrays.append(names[0])
        return bool(names)

    def check(self, request: Request, point_count: float) -> None:
        """Refuse missing tags, cells or nodes. `point_count` includes the points of all ranks."""
        for name in request.tags:
            if name not in self.tag_arrays:
                advice = suggest(name, self.cell_data)
                raise InputError(f"it has no cell array '{name}' for mesh.tags. {advice}")
        if self.dim < 2:
            raise InputError(
                "it has no triangles, tetrahedra or other cells with an area or a volume. Mesh the "
                "geometry; Gmsh saves only physical groups if there are any, so put it in one."
            )
        if not np.isfinite(self.points).all():
            raise InputError("a node's coordinates are not finite. Save it again.")
        if any(((block.nodes < 0) | (block.nodes >= point_count)).any() for block in self.blocks):
            raise InputError("a cell or facet refers to a node that does not exist. Save it again.")


def joined(pieces: Sequence[RawMesh]) -> RawMesh:
    """Join meshes that share their `names`, without merging any points.

    The result has the arrays of the pieces of the highest dimension, with NaN in the other pieces.
    """
    raw = RawMesh(np.concatenate([piece.points for piece in pieces]), names=pieces[0].names)
    first_point = 0
    for piece in pieces:
        raw.append_cells(piece, first_point)
        first_point += len(piece.points)
    dim = raw.dim
    is_main = [piece.dim == dim for piece in pieces]
    raw.point_data = _joined_arrays([(p.point_data, len(p.points)) for p in pieces], is_main)
    raw.cell_data = _joined_arrays([(p.cell_data, p.row_count) for p in pieces], is_main)
    return raw


def _joined_arrays(
    tables: list[tuple[dict[str, Array], int]], is_main: list[bool]
) -> dict[str, Array]:
    """Concatenate the arrays of the pieces, each of which comes with its number of rows."""
    shapes = {n: v.shape[1:] for table, _ in compress(tables, is_main) for n, v in table.items()}
    return {
        name: np.concatenate(
            [
                table[name]
                if name in table and table[name].shape[1:] == shape
                else np.full((count, *shape), np.nan, np.float32)
                for table, count in tables
            ]
        )
        for name, shape in shapes.items()
    }


def whole_numbers(name: str, tags: Array) -> Array:
    """Convert the values of the array `name` to integers, or refuse them as tags."""
    if (tags != np.round(tags)).any():
        raise InputError(f"the array '{name}' has fractions. Give mesh.tags whole numbers.")
    return tags.astype(np.int64)


def _candidates(arrays: Mapping[str, Array]) -> list[str]:
    """List the integer arrays that may be tags, the likeliest first."""

    def rank(name: str) -> int:
        found = (place for place, word in enumerate(_LIKELY_TAGS) if word in name.lower())
        return next(found, len(_LIKELY_TAGS))

    names = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu" and not _NOT_TAGS.search(name)
    ]
    return sorted(names, key=rank) or [name for name in arrays if name == "CellEntityIds"]


def rows_of(values: Array, starts: Array, width: int) -> Array:
    """Gather `width` consecutive values from each of `starts` into a row."""
    return values[starts[:, None] + np.arange(width)]
