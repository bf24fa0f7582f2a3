"""The refusal of bounds that the data or the solution contradict. Collective throughout."""

import math

import numpy as np
import ufl

from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.kernels.kernel import Kernel, facet_kernel
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.ranges import Range
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.system import System
from hpc_asfem.parallel import largest, reduce_array, smallest

_BEYOND_DOUBT = 5  # Times the estimated error.
_RELIABLE, _HARMLESS = 0.05, 1e-3


class BoundsCheck:
    """The checks of one species."""

    def __init__(self, scheme: Discretisation) -> None:
        data, forms = scheme.data, scheme.forms
        self._given, self._comm = scheme.method.given_bounds, data.comm
        self._on_boundary: Kernel | None = None
        if self._given and not data.binder.unknowns.used_in(data.value):
            strength = data.has_value * (forms.inflow + forms.normal_diffusion)
            watched = [ufl.conditional(ufl.gt(strength, 0), 1, 0), forms.acting_value]
            # With the nodes for points, each Lagrange function picks out one sample.
            points = simplex.just_inside(simplex.nodes(data.dim - 1, 2))[:, 1:].copy()
            rule = (points, np.ones(len(points))) if data.dim > 1 else 0
            self._on_boundary = facet_kernel(data.comm, data.domain, watched, rule, 2)

    def check_boundary(self, system: System, when: str = "") -> None:
        """Refuse given bounds that leave out a boundary value."""
        if (kernel := self._on_boundary) is None:
            return
        cells, region = system.snapshot.cells, system.regions["boundary"]
        parts = [kernel(cells, region.whole), *(s for *_, s in region.on_pieces(kernel, cells))]
        nodes = len(simplex.nodes(system.grid.dim, 2))
        sums = np.concatenate([part.reshape(-1, nodes, 3) for part in parts])
        sums = sums[sums[..., 0] > sums[..., :1].max(axis=1) / 2]
        is_imposed, values = (sums[:, 1:] / sums[:, :1]).T
        values = values[is_imposed > 0.5]
        least, greatest = smallest(self._comm, values), largest(self._comm, values)
        self.check_values(f"the boundary values{when}", least, greatest)

    def check_values(self, what: str, least: float, greatest: float) -> None:
        """Refuse given bounds that leave out values which u must take."""
        assert self._given is not None
        low, high = self._given
        slack = 1e-4 * max(abs(least), abs(greatest))  # Samples lie just inside the cells.
        if least <= greatest and (least < low - slack or greatest > high + slack):
            self._refuse(self._given, f"{what} run from {least:.4g} to {greatest:.4g}")

    def check_solution(
        self, bounds: Range, snapshot: Snapshot, unbounded: Field, error: float, accuracy: float
    ) -> None:
        """Refuse a u that is further outside the bounds than its relative error explains."""
        grid, root = snapshot.grid, simplex.mass_root(snapshot.grid.dim, unbounded.degree)
        u = unbounded.values[: grid.owned]
        parts = (u - np.clip(u, *bounds), u)
        outside, size = reduce_array(
            grid.comm, [snapshot.volumes @ ((part @ root) ** 2).sum(axis=1) for part in parts]
        )
        share = math.sqrt(outside / (size or 1))
        if error < _RELIABLE and share > _BEYOND_DOUBT * error + (accuracy or _HARMLESS) / 2:
            self._refuse(bounds, f"{100 * share:.2g} % of the solution (in L2) is truly outside")

    def _refuse(self, bounds: Range, fault: str) -> None:
        low, high = bounds
        if self._given:
            raise InputError(
                f"method.bounds: the data contradict [{low:g}, {high:g}], as {fault}. Widen the "
                "bounds, or check the data."
            )
        raise InputError(
            f"equation: there is no stable steady state. The data keep every run in time within "
            f"[{low:g}, {high:g}], but {fault}, as when species make each other grow for ever. "
            'Add [time], or set method.bounds = "none" to get this solution all the same.'
        )
