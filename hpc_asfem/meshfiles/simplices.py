"""Cells of any shape cut into simplices that agree on every shared face.

A face is cut by a rule that depends on its nodes alone. A solid is then a cone over its faces, from
its lowest node or, where that gives flat or inverted pieces, from a new node in its middle.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hpc_asfem.meshfiles.raw import SHAPES, Block
from hpc_asfem.parallel import Array

_FLAT = 1e-3  # Of the mean piece.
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
    nodes: Array
    rows: Array


class Splitter:
    """`keys` has the same number for the points that are one node."""

    def __init__(self, points: Array, keys: Array, dim: int) -> None:
        self._points, self._keys, self._dim = points, keys, dim
        self._centres: list[Any] = []
        self._count = len(points)

    def extended(self, values: Array) -> Array:
        """Values at the points, followed by those at the new nodes."""
        flat = values.reshape(len(values), -1)
        parts = [flat, *(averages @ flat for averages in self._centres)]
        return np.concatenate(parts).reshape(-1, *values.shape[1:]) if self._centres else values

    def split(self, blocks: list[Block]) -> list[Pieces]:
        found = []
        for block in blocks:
            corners = block.nodes[:, : SHAPES[block.shape][1]]
            if corners.shape[1] == block.dim + 1 and block.shape != "polyhedron":
                found.append(Pieces(corners, block.rows))
            elif block.shape != "polyhedron":
                for start in range(0, len(corners), _CHUNK):
                    nodes, rows = (
                        corners[start : start + _CHUNK],
                        block.rows[start : start + _CHUNK],
                    )
                    is_flat = block.dim == 2
                    found += (
                        [self._flat(nodes, rows)] if is_flat else self._solids(block, nodes, rows)
                    )
        if faces := [self._flat(b.nodes, b.rows) for b in blocks if b.shape == "polyhedron"]:
            found.append(self._from_the_middle(*map(np.concatenate, zip(*faces, strict=True))))
        return found

    def _flat(self, polygons: Array, rows: Array) -> Pieces:
        triangles = self._triangles(polygons)
        proper = _distinct(self._keys[triangles])
        return Pieces(triangles[proper], np.broadcast_to(rows[:, None], proper.shape)[proper])

    def _solids(self, block: Block, nodes: Array, rows: Array) -> list[Pieces]:
        apex = np.take_along_axis(nodes, self._keys[nodes].argmin(axis=1)[:, None], axis=1)
        triangles = np.hstack([self._triangles(nodes[:, face]) for face in _FACES[block.shape]])
        keys = self._keys[triangles]
        proper = _distinct(keys)
        opposite = proper & (keys != self._keys[apex][..., None]).all(axis=2)
        a, b, c = (self._points[triangles[..., i]] - self._points[apex] for i in range(3))
        volumes = np.einsum("ijk,ijk->ij", np.cross(a, b), c) * opposite
        mean = volumes.sum(axis=1, keepdims=True) / np.maximum(opposite.sum(axis=1), 1)[:, None]
        fits = (~opposite | (volumes * mean > _FLAT * mean**2)).all(axis=1)
        cells, chosen = np.nonzero(opposite & fits[:, None])
        found = [Pieces(np.column_stack([apex[cells], triangles[cells, chosen]]), rows[cells])]
        if not fits.all():
            cells, chosen = np.nonzero(proper & ~fits[:, None])
            found.append(self._from_the_middle(triangles[cells, chosen], rows[cells]))
        return found

    def _from_the_middle(self, triangles: Array, rows: Array) -> Pieces:
        _, cells = np.unique(rows, return_inverse=True)
        a, b, c = self._points[triangles].swapaxes(0, 1)
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
        weights = np.repeat(areas / np.bincount(cells, areas)[cells] / 3, 3)
        shape = (int(cells.max()) + 1, len(self._points))
        entries = (weights, (np.repeat(cells, 3), triangles.ravel()))
        self._centres.append(scipy.sparse.csr_array(entries, shape))
        self._count += shape[0]
        return Pieces(np.column_stack([self._count - shape[0] + cells, triangles]), rows)

    def _triangles(self, polygons: Array) -> Array:
        """(count, n) to (count, n - 2, 3), turning the same way."""
        count, n = polygons.shape
        if n == 3:
            return polygons[:, None]
        first = self._keys[polygons].argmin(axis=1)
        if n == 4 and self._dim == 2:
            x = self._points[polygons]
            diagonals = np.linalg.norm(x[:, :2] - x[:, 2:], axis=2)
            first = (diagonals[:, 1] < 0.999 * diagonals[:, 0]).astype(int)
        polygons = np.take_along_axis(polygons, (first[:, None] + np.arange(n)) % n, axis=1)
        x = self._points[polygons] - self._points[polygons[:, :1]]
        fan = np.cross(x[:, 1:-1], x[:, 2:])
        normals = fan.sum(axis=1)
        if n == 4:
            shares = np.einsum("ijk,ik->ij", fan, normals)
            other = shares.min(axis=1) < _FLAT * shares.mean(axis=1)
            polygons[other] = np.roll(polygons[other], 1, axis=1)
            return polygons[:, [[0, 1, 2], [0, 2, 3]]]
        # The two cells of a face list it in opposite senses.
        turned = self._keys[polygons[:, 1]] > self._keys[polygons[:, -1]]
        polygons[turned, 1:] = polygons[turned, :0:-1]
        normals[turned] *= -1
        triangles = np.empty((count, n - 2, 3), polygons.dtype)
        for index in range(n - 2):
            triangles[:, index], polygons = self._best_ear(polygons, normals)
        triangles[turned] = triangles[turned, :, ::-1]
        return triangles

    def _best_ear(self, polygons: Array, normals: Array) -> tuple[Array, Array]:
        """The roundest corner that holds no other node, and the polygons without it."""
        count, n = polygons.shape
        x = self._points[polygons] - self._points[polygons[:, :1]]
        before, after = np.roll(x, 1, axis=1), np.roll(x, -1, axis=1)

        def area(a: Array, b: Array, c: Array) -> Array:
            return np.asarray(np.einsum("ijk,ik->ij", np.cross(b - a, c - a), normals))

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
    """Whether a triangle has three nodes; a collapsed hexahedron has some that do not."""
    return np.asarray((keys != np.roll(keys, 1, axis=-1)).all(axis=-1))
