"""Curved walls: where they are, and how far the straight facets are from them."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from hpc_asfem import compat
from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.grid.curving import move_vertices
from hpc_asfem.grid.grid import Grid, cell_vertices
from hpc_asfem.model.binding import Binder, choose
from hpc_asfem.parallel import Array, collectively
from hpc_asfem.problem import Curve

_NEWTON_STEPS = 8
_FAR = 0.1  # Of a facet's size.


class Curves:
    """The curved walls that expressions give, or that the shape of a mesh of higher order does."""

    def __init__(self, binder: Binder, curves: Sequence[Curve], shape: Any) -> None:
        self._markers, self._evaluators = [], []
        x, normal = ufl.SpatialCoordinate(binder.ufl_domain), ufl.FacetNormal(binder.ufl_domain)
        #: The distance from a boundary facet to the true wall.
        self.gap: Any = ufl.zero()
        if shape is not None:
            self.gap = abs(ufl.dot(binder.shape_symbol() - x, normal))
        for index, curve in enumerate(curves):
            key = f"mesh.curve[{index}]"
            if shape is not None:
                raise InputError(f"{key}: the mesh is of higher order, and has its own. Remove it.")
            zero = binder.coefficient(f"{key}.zero", curve.zero, [()])
            if not ufl.algorithms.analysis.extract_type(zero, ufl.SpatialCoordinate):
                raise InputError(f"{key}.zero: write it in the coordinates, as hypot(x, y) - 1.")
            self._markers.append(binder.facet_tags.select(f"{key}.on", curve.on))
            slope = ufl.grad(zero)
            self._evaluators.append([binder.evaluator(f"{key}.zero", e) for e in (zero, *slope)])
            applies = ufl.gt(binder.selection("facet", self._markers[-1]), 0.5)
            self.gap = choose(applies, abs(zero) / ufl.sqrt(ufl.dot(slope, slope)), self.gap)

    def check(self, grid: Grid) -> None:
        """Refuse a curve that the given vertices are not on. Collective."""
        with collectively(grid.comm):
            for index, markers in enumerate(self._markers):
                slots = np.flatnonzero(np.isin(grid.facet_markers, markers))
                corners = grid.facet_vertices(slots[:, None])
                sizes = np.repeat(np.linalg.norm(np.ptp(corners, axis=1), axis=1), grid.dim)
                distances, _ = self._offsets(index, points := corners.reshape(-1, 3))
                if (far := ~(np.abs(distances) < _FAR * sizes)).any():
                    raise InputError(
                        f"mesh.curve[{index}].zero: it does not vanish, or has no slope, at "
                        f"{format_point(points[far.argmax(), : grid.dim])}. Check it and `on`."
                    )

    def _offsets(self, index: int, points: Array) -> tuple[Array, Array]:
        """The signed distances from a curve, to first order, and its unit normals."""
        values, *slope = (evaluate(points) for evaluate in self._evaluators[index])
        normals = np.pad(np.transpose(slope), ((0, 0), (0, 3 - len(slope))))
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(normals, axis=1)
            return values / lengths, normals / lengths[:, None]

    def project(self, grid: Grid) -> None:
        """Move a new mesh's vertices onto their curves, within any flat side. Collective."""
        if not self._markers:
            return
        mesh, count = grid.mesh, len(self._markers)
        nodes = compat.cell_nodes(mesh)[:, simplex.facet_corners(grid.dim)].reshape(-1, grid.dim)
        markers = grid.facet_markers.ravel()
        shared = dolfinx.la.vector(mesh.geometry.index_map(), count + 9)
        table = shared.array.reshape(-1, count + 9)
        for index, own in enumerate(self._markers):
            table[nodes[np.isin(markers, own)], index] = 1
        flat = grid.facets.boundary[:, 0]
        flat = flat[~np.isin(markers[flat], np.concatenate(self._markers))]
        cells, facets = np.divmod(flat, grid.dim + 1)
        normals = simplex.outward_normals(cell_vertices(mesh)[cells], facets)
        planes = (normals[:, :, None] * normals[:, None]).reshape(-1, 1, 9)
        np.add.at(table[:, count:], nodes[flat], planes)
        shared.scatter_reverse(dolfinx.la.InsertMode.add)
        shared.scatter_forward()

        (moved,) = np.nonzero(table[:, :count].any(axis=1))
        targets = mesh.geometry.x.copy()
        for _ in range(_NEWTON_STEPS):
            matrices, sums = table[moved, count:].reshape(-1, 3, 3), np.zeros((len(moved), 3, 1))
            for index in range(count):
                (on,) = np.nonzero(table[moved, index])
                distances, normals = map(np.nan_to_num, self._offsets(index, targets[moved[on]]))
                matrices[on] += normals[:, :, None] * normals[:, None]
                sums[on, :, 0] += distances[:, None] * normals
            targets[moved] -= (np.linalg.pinv(matrices, 1e-6, hermitian=True) @ sums)[..., 0]
        freedom = np.tile(np.eye(3, dtype=np.float64), (len(targets), 1, 1))
        (held,) = np.nonzero(table[:, count:].any(axis=1))
        planes = table[held, count:].reshape(-1, 3, 3)
        freedom[held] -= np.linalg.pinv(planes, 1e-6, hermitian=True) @ planes
        freedom[moved] = 0
        move_vertices(mesh, targets, freedom)
