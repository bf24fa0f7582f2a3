"""Curved walls: where they are, and how far the straight facets are from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid.curving import move_vertices, planes_at_nodes
from hpc_asfem.grid.grid import Grid, is_among
from hpc_asfem.model.binding import Binder, choose
from hpc_asfem.parallel import Array, collectively
from hpc_asfem.problem import Curve

# Newton's method doubles its digits in each step, so this reaches rounding with steps to spare.
_NEWTON_STEPS = 8
# A given vertex may miss its curve by this share of a facet's size, which allows for coordinates of
# few digits but not for a wrong formula.
_FAR = 0.1


class Curves:
    """These are the curved walls, as expressions or a mesh of higher order describe them."""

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
            zero = binder.coefficient(f"{key}.zero", curve.zero)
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
        """Give the points' signed distances from a curve, to first order, and its unit normals."""
        values, *slope = (evaluate(points) for evaluate in self._evaluators[index])
        normals = np.pad(np.transpose(slope), ((0, 0), (0, 3 - len(slope))))
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(normals, axis=1)
            return values / lengths, normals / lengths[:, None]

    def project(self, grid: Grid) -> None:
        """Move a new mesh's vertices onto their curves, within any flat side. Collective."""
        if not self._markers:
            return
        mesh, markers = grid.mesh, grid.facet_markers.ravel()
        slots = [np.flatnonzero(np.isin(markers, own)) for own in self._markers]
        on_curves = np.array([is_among(mesh, grid.facet_nodes(each)) for each in slots])
        planes = planes_at_nodes(grid, np.setdiff1d(grid.facets.boundary, np.concatenate(slots)))

        # A step d of Newton's method solves (Σ n nᵀ) d = Σ δ n, where δ is the distance from each
        # curve and flat side at the vertex, and n its normal.
        (moved,) = np.nonzero(on_curves.any(axis=0))
        targets = mesh.geometry.x.copy()
        for _ in range(_NEWTON_STEPS):
            matrices, sums = planes[moved], np.zeros((len(moved), 3, 1))
            for index, on in enumerate(on_curves[:, moved]):
                distances, normals = map(np.nan_to_num, self._offsets(index, targets[moved[on]]))
                matrices[on] += normals[:, :, None] * normals[:, None]
                sums[on, :, 0] += distances[:, None] * normals
            targets[moved] -= (np.linalg.pinv(matrices, 1e-6, hermitian=True) @ sums)[..., 0]
        freedom = np.tile(np.eye(3), (len(targets), 1, 1))
        held = planes.any(axis=(1, 2))
        freedom[held] -= np.linalg.pinv(planes[held], 1e-6, hermitian=True) @ planes[held]
        freedom[moved] = 0
        move_vertices(mesh, targets, freedom)
