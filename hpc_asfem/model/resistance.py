"""How much of a cell's resistance the elements miss, where κ changes sharply inside the cell.

Across a cell of unit length the resistance is ∫ 1/κ. Gradients that are polynomials g find only

    R = max (∫ g)² / ∫ κ g²,

which for a constant g is that of the arithmetic mean (Voigt), where the harmonic one (Reuss) is
right. u⁺ takes κ times θ = R / ∫ 1/κ. So u has too little of a thin barrier and u⁺ too little of a
thin conductor, and their distance shows both. For a smooth κ, 1 - θ is of the order h^(2p + 2).
"""

from typing import Any

import numpy as np

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.grid import simplex
from hpc_asfem.model.binding import Binder
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, smallest

# θ only sizes an error, so its quadrature needs few digits.
_RTOL = 1e-3
# If θ is this near to 1 on the given mesh, 1 - θ falls faster than the error, and is ignored.
_RESOLVED = 1e-4
# θ is never less than this, so that a cell in which κ vanishes somewhere keeps an equation.
_LEAST = 1e-9
# Adding this to κ keeps 1/κ finite.
_NO_DIFFUSION = 1e-100


class Resistance:
    """This computes the factor θ of κ in u⁺. Every function here is collective."""

    def __init__(self, binder: Binder, diffusion: Any) -> None:
        degree = binder.degree  # It is that of u, and so of the gradient of u⁺.
        entries = (
            [diffusion[i, i] for i in range(binder.dim)] if diffusion.ufl_shape else [diffusion]
        )
        entries = [
            abs(e) + _NO_DIFFUSION for e in dict.fromkeys(entries) if polynomial_degree(e) != 0
        ]
        #: Whether θ may be other than 1. The first mesh settles that, unless κ changes in time.
        self.is_needed = bool(entries)
        self._is_settled = not entries or binder.holds_time(entries)
        if not entries:
            return
        watched = [each for entry in entries for each in (entry, 1 / entry)]
        self._subdivider = Subdivider(
            binder.comm, binder.ufl_domain, "cell", watched, _RTOL, 5, changing=binder.series
        )
        element, rule = simplex.lagrange(binder.dim, degree), 2 * degree + 2
        self._means = simplex.moments(binder.dim, degree).sum(axis=1)
        self._integrals = [
            (binder.over_cells(each, rule, element, element), binder.over_cells(1 / each, rule))
            for each in entries
        ]

    def __call__(self, snapshot: Snapshot) -> Array:
        """Compute θ on each owned cell. A tensor gets the least θ of its diagonal entries."""
        grid, width = snapshot.grid, len(self._means)
        regions = {"cell": snapshot.subdivide("cell", self._subdivider)}
        found, moments = np.ones(grid.owned), grid.measures()[:, None] * self._means
        for weighted, inverse in self._integrals:
            # Data that are not finite are reported by the survey.
            matrices = np.nan_to_num(snapshot.tensors(weighted, regions, width, width), posinf=0)
            sizes = np.abs(matrices).max(axis=(1, 2), initial=1e-300)[:, None, None]
            best = np.linalg.solve(matrices / sizes + 1e-14 * np.eye(width), moments[..., None])
            seen = np.einsum("ij,ij->i", moments, best[..., 0]) / sizes[:, 0, 0]
            found = np.fmin(found, seen / inverse.by_cell(grid, snapshot.cells, regions))
        if not self._is_settled:
            self.is_needed, self._is_settled = smallest(grid.comm, found) < 1 - _RESOLVED, True
        return np.maximum(found, _LEAST)
