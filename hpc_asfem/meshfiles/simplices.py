"""Cells of any shape are cut into simplices that agree on every shared face.

A face is cut by a rule that depends on its nodes alone. A solid is then a cone over its faces, from
its lowest node or, where that gives flat or inverted pieces, from a new node in its middle. If that
fails too, the new node moves to where it sees all faces. As a last resort, the faces get nodes of
their own, called hubs, and become fans of triangles.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hpc_asfem.grid import simplex
from hpc_asfem.meshfiles import cones
from hpc_asfem.meshfiles.keys import entity_keys, positions, repeated, ring_edges
from hpc_asfem.meshfiles.raw import Block
from hpc_asfem.parallel import Array

#: A piece below this share of its cell's mean piece is a sliver, so another cut is looked for.
_FLAT = 1e-3
#: An apex below this share of the mean height over the faces lies on a face, but for rounding.
_FLATTEST = 1e-10
#: An apex above this share of the mean height is good enough, and spares a linear programme.
_ROUND = 0.1
#: Text files often have six digits, so a face is warped only beyond this share of its size.
_WARPED = 1e-5
#: A new node on a face can spoil the neighbour, so splitting is repeated, but not without end.
_ATTEMPTS = 5
#: Cells are split in batches, which bounds the memory. The batches fix the order of the simplices,
#: and so the hash of a mesh in a checkpoint.
_CHUNK = 50_000


def _prism(n: int) -> list[list[int]]:
    sides = [[i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n)]
    return [list(range(n))[::-1], list(range(n, 2 * n)), *sides]


_FACES = {
    "pyramid": [[3, 2, 1, 0], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "prism": _prism(3),
    "hexahedron": _prism(4),
    "pentagonal prism": _prism(5),
    "hexagonal prism": _prism(6),
}


class Pieces(NamedTuple):
    """Pieces are simplices or faces, each with the row of the cell that it came from."""

    nodes: Array
    rows: Array


class Splitter:
    """A splitter cuts cells, and adds nodes where needed. Merged points have equal `keys`."""

    def __init__(self, points: Array, keys: Array, dim: int, fans: list[Array] | None) -> None:
        """If `fans` is given, its polygons get a node in their middle, and apexes may move."""
        self.points, self.keys, self._dim = points, keys, dim
        self._may_move = fans is not None
        self._means: list[Any] = []
        self._fans, self._hubs = np.zeros(0, np.uint64), np.zeros(0, np.int64)
        #: The solids in these rows have flat or inverted pieces.
        self.unfit = np.zeros(0, np.int64)
        for polygons in fans or []:
            self._add_hubs(polygons)

    def extended(self, values: Array) -> Array:
        """Append the values at the new nodes to values at the file's points."""
        flat = values.reshape(len(values), -1)
        for means in self._means:
            flat = np.concatenate([flat, means @ flat[: means.shape[1]]])
        return flat.reshape(-1, *values.shape[1:])

    def _add_nodes(self, weights: Array, owners: Array, nodes: Array) -> Array:
        """Add nodes as weighted means, in which each weight joins an owner to an old node."""
        shape = (owners.max(initial=-1) + 1, len(self.points))
        self._means.append(scipy.sparse.csr_array((weights, (owners, nodes)), shape))
        numbers = len(self.points) + np.arange(shape[0])
        self.points = np.concatenate([self.points, self._means[-1] @ self.points])
        self.keys = np.append(self.keys, numbers)
        return numbers

    def _add_hubs(self, polygons: Array) -> None:
        """Add a node at OpenFOAM's centre of each face, if the face is seen whole from there."""
        keys, first = np.unique(entity_keys(self.keys[polygons]), return_index=True)
        is_new = positions(self._fans, keys) < 0
        keys, polygons = keys[is_new], polygons[first[is_new]]
        x, width = self.points[polygons], polygons.shape[1]
        x = x - x.mean(axis=1, keepdims=True)
        areas = np.linalg.norm(np.cross(x, np.roll(x, -1, axis=1)), axis=2)
        weights = (
            (areas + np.roll(areas, 1, axis=1)) / areas.sum(1, keepdims=True) + 1 / width
        ) / 3
        x = x - weights[:, None] @ x
        fan = np.cross(x, np.roll(x, -1, axis=1))
        shares = np.einsum("ijk,ik->ij", fan, fan.sum(axis=1))
        fits = shares.min(axis=1) > _FLAT * shares.mean(axis=1)
        owners = np.repeat(np.arange(fits.sum()), width)
        hubs = self._add_nodes(weights[fits].ravel(), owners, polygons[fits].ravel())
        self._fans, self._hubs = np.append(self._fans, keys[fits]), np.append(self._hubs, hubs)

    def _fan_of(self, polygons: Array) -> Array:
        """Find each polygon's place among the fans, or -1 if it has no hub."""
        if not len(self._fans):
            return np.full(len(polygons), -1)
        return positions(self._fans, entity_keys(self.keys[polygons]))

    def split(self, blocks: list[Block]) -> list[Pieces]:
        """Cut the cells of the blocks into simplices, each of which keeps its cell's row."""
        found, faces = [], []
        for block in blocks:
            corners = block.corners
            if block.shape == "polyhedron":
                faces.append(self._flat(corners, block.rows))
            elif corners.shape[1] == block.dim + 1:
                found.append(Pieces(corners, block.rows))
            else:
                for start in range(0, len(corners), _CHUNK):
                    part = slice(start, start + _CHUNK)
                    if block.dim == 2:
                        found.append(self._flat(corners[part], block.rows[part]))
                    else:
                        found += self._solids(block.shape, corners[part], block.rows[part])
        if faces:
            found.append(self._from_the_middle(joined_pieces(faces)))
        return found

    def _flat(self, polygons: Array, rows: Array) -> Pieces:
        """Cut polygons into triangles, and drop the triangles that have collapsed."""
        fans = self._fan_of(polygons)
        is_fan = fans >= 0
        width = polygons.shape[1]
        hubs = np.repeat(self._hubs[fans[is_fan]], width)
        nodes = np.vstack(
            [
                self._triangles(polygons[~is_fan]).reshape(-1, 3),
                np.column_stack([hubs, ring_edges(polygons[is_fan])]),
            ]
        )
        rows = np.append(np.repeat(rows[~is_fan], width - 2), np.repeat(rows[is_fan], width))
        proper = _distinct(self.keys[nodes])
        return Pieces(nodes[proper], rows[proper])

    def _solids(self, shape: str, nodes: Array, rows: Array) -> list[Pieces]:
        """Cut solids from their lowest nodes where that works, and else from their middles."""
        apex = np.take_along_axis(nodes, self.keys[nodes].argmin(axis=1)[:, None], axis=1)
        faces = [nodes[:, face] for face in _FACES[shape]]
        triangles = np.hstack(list(map(self._triangles, faces)))
        keys = self.keys[triangles]
        proper = _distinct(keys)
        (a, b, c), tip = np.moveaxis(keys, -1, 0), self.keys[apex]
        opposite = proper & (a != tip) & (b != tip) & (c != tip)
        cells, chosen = np.nonzero(opposite)
        tetrahedra = np.column_stack([apex[cells], triangles[cells, chosen]])
        volumes = simplex.signed_volumes(self.points.take(tetrahedra, axis=0))
        means = (np.bincount(cells, volumes) / np.maximum(np.bincount(cells), 1))[cells]
        is_fanned = np.any([self._fan_of(face) >= 0 for face in faces], axis=0)
        fits = ~is_fanned
        fits[cells[~(volumes * means > _FLAT * means**2)]] = False
        found = [Pieces(tetrahedra[fits[cells]], rows[cells[fits[cells]]])]
        if not fits.all():
            cells, chosen = np.nonzero(proper & ~(fits | is_fanned)[:, None])
            rest = [self._flat(face[is_fanned], rows[is_fanned]) for face in faces]
            rest.append(Pieces(triangles[cells, chosen], rows[cells]))
            found.append(self._from_the_middle(joined_pieces(rest)))
        return found

    def _from_the_middle(self, surface: Pieces) -> Pieces:
        """Join the triangles of each cell's surface to a new node inside the cell."""
        (triangles, rows), x = surface, self.points[surface.nodes]
        _, cells = np.unique(rows, return_inverse=True)
        areas = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        sizes, owners = np.linalg.norm(areas, axis=1), np.repeat(cells, 3)
        weights = np.repeat(sizes / np.bincount(cells, sizes)[cells] / 3, 3)
        middles = np.column_stack(
            [np.bincount(owners, weights * each.ravel()) for each in x.T.swapaxes(1, 2)]
        )
        x = x - middles[cells, None]
        areas *= cones.senses(self.keys[triangles], cells)[:, None]
        areas *= np.sign(np.bincount(cells, np.einsum("ij,ij->i", areas, x[:, 0])))[cells, None]
        volumes = np.einsum("ij,ij->i", areas, x[:, 0])
        even = sizes * (np.bincount(cells, volumes) / np.bincount(cells, sizes))[cells]
        if self._may_move and (moves := np.isin(cells, cells[volumes <= _ROUND * even])).any():
            _, numbers = np.unique(cells[moves], return_inverse=True)
            shifts = cones.best_shifts(areas[moves], volumes[moves], numbers)
            corners, offsets = np.repeat(moves, 3), x[moves].reshape(-1, 3)
            weights[corners] = cones.shifted(
                weights[corners], offsets, np.repeat(numbers, 3), shifts
            )
            volumes[moves] -= np.einsum("ij,ij->i", areas[moves], shifts[numbers])
        least = _FLAT if self._may_move else _FLATTEST
        self.unfit = np.append(self.unfit, rows[volumes <= least * even])
        apexes = self._add_nodes(weights, owners, triangles.ravel())
        return Pieces(np.column_stack([apexes[cells], triangles]), rows)

    def _triangles(self, polygons: Array) -> Array:
        """Cut each polygon of n nodes into n - 2 triangles that turn the same way."""
        count, n = polygons.shape
        if n == 3 or not count:
            return polygons[:, None, :3]
        first = self.keys[polygons].argmin(axis=1)
        if n == 4 and self._dim == 2:
            x = self.points[polygons]
            diagonals = np.linalg.norm(x[:, :2] - x[:, 2:], axis=2)
            first = (diagonals[:, 1] < 0.999 * diagonals[:, 0]).astype(int)
        polygons = np.take_along_axis(polygons, (first[:, None] + np.arange(n)) % n, axis=1)
        x = self.points.take(polygons, axis=0)
        x -= x[:, :1].copy()
        fan = np.cross(x[:, 1:-1], x[:, 2:])
        normals = fan.sum(axis=1)
        if n == 4:
            shares = np.einsum("ijk,ik->ij", fan, normals)
            other = shares.min(axis=1) < _FLAT * shares.mean(axis=1)
            polygons[other] = np.roll(polygons[other], 1, axis=1)
            return polygons[:, [[0, 1, 2], [0, 2, 3]]]
        # The two cells of a face list it in opposite senses.
        turned = self.keys[polygons[:, 1]] > self.keys[polygons[:, -1]]
        polygons[turned, 1:] = polygons[turned, :0:-1]
        normals[turned] *= -1
        triangles = np.empty((count, n - 2, 3), polygons.dtype)
        for index in range(n - 2):
            triangles[:, index], polygons = self._best_ear(polygons, normals)
        triangles[turned] = triangles[turned, :, ::-1]
        return triangles

    def _best_ear(self, polygons: Array, normals: Array) -> tuple[Array, Array]:
        """Cut off each polygon's roundest corner that holds no other node, and return both."""
        count, n = polygons.shape
        x = self.points[polygons] - self.points[polygons[:, :1]]
        before, after = np.roll(x, 1, axis=1), np.roll(x, -1, axis=1)

        def area(a: Array, b: Array, c: Array) -> Array:
            return np.einsum("ijk,ik->ij", np.cross(b - a, c - a), normals)

        ears = area(before, x, after)
        sides = ((before, x), (x, after), (after, before))
        quality = ears / sum(((a - b) ** 2).sum(axis=2) for a, b in sides)
        for shift in range(2, n - 1):
            other = np.roll(x, -shift, axis=1)
            holds = np.all([area(a, b, other) > -_FLAT * ears for a, b in sides], axis=0)
            quality[holds] = np.minimum(quality[holds], 0)
        best = quality.max(axis=1, keepdims=True)
        tip = (quality >= best - 1e-6 * np.abs(best)).argmax(axis=1)[:, None]
        ear = np.take_along_axis(polygons, (tip + np.arange(-1, 2)) % n, axis=1)
        return ear, polygons[np.arange(n) != tip].reshape(count, n - 1)


def _distinct(keys: Array) -> Array:
    """Tell whether triangles have three nodes, as some of a collapsed hexahedron do not."""
    a, b, c = np.moveaxis(keys, -1, 0)
    return (a != b) & (b != c) & (c != a)


def joined_pieces(pieces: Sequence[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*pieces, strict=True)))


def _faces_of(blocks: Sequence[Block]) -> list[Pieces]:
    found = [Pieces(block.nodes, block.rows) for block in blocks if block.shape == "polyhedron"]
    return found + [
        Pieces(b.nodes[:, face], b.rows) for b in blocks for face in _FACES.get(b.shape, ())
    ]


def split_cells(
    points: Array, keys: Array, dim: int, blocks: list[Block]
) -> tuple[Splitter, Pieces]:
    """Split cells into simplices, and also return the splitter for their facets.

    Hubs are added only if some solid is unfit without them. Then each warped face of the boundary
    gets one too, so that the volume is OpenFOAM's.
    """
    fans = None
    for _ in range(_ATTEMPTS + 1):
        splitter = Splitter(points, keys, dim, fans)
        pieces = splitter.split(blocks)
        if not len(splitter.unfit):
            break
        faces = [each for each in _faces_of(blocks) if each.nodes.shape[1] > 3]
        if fans is None:
            fans = list(_warped_outside(points, keys, [each.nodes for each in faces]))
        else:
            fans += [each.nodes[np.isin(each.rows, splitter.unfit)] for each in faces]
    return splitter, joined_pieces(pieces)


def _warped_outside(points: Array, keys: Array, faces: Sequence[Array]) -> Iterator[Array]:
    """Yield the faces that belong to only one cell and are not flat."""
    numbers = [entity_keys(keys[each]) for each in faces]
    interior = repeated(np.concatenate([np.zeros(0, np.uint64), *numbers]))
    for polygons, own in zip(faces, numbers, strict=True):
        outside = polygons[~np.isin(own, interior)]
        x = points[outside]
        spreads = np.linalg.svd(x - x.mean(axis=1, keepdims=True), compute_uv=False)
        yield outside[spreads[:, 2] > _WARPED * spreads[:, 0]]
