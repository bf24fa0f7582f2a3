"""The refusal of bounds that the data or the solution contradict. Collective throughout."""

import math

import numpy as np
import ufl

from hpc_asfem.errors import InputError, warn
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.kernel import facet_kernel
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.ranges import Range
from hpc_asfem.model.system import System
from hpc_asfem.parallel import largest, reduce_array, smallest
from hpc_asfem.state.state import State

# The L² estimate is within a factor of 2 of the error, so five times the estimate is beyond doubt.
_BEYOND_DOUBT = 5
# An estimate above the first share is too rough to refuse a run by. A run without an accuracy
# accepts the second share of u outside its bounds.
_RELIABLE, _HARMLESS = 0.05, 1e-3


class BoundsCheck:
    """The checks of one species."""

    def __init__(self, scheme: Discretisation) -> None:
        data, forms = scheme.data, scheme.forms
        self._given, self._comm = scheme.method.given_bounds, data.comm
        self._keys = data.keys
        self._is_steady, self._has_warned = data.is_steady, False
        self._on_boundary = None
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
        self, bounds: Range, system: System, state: State, error: float, accuracy: float
    ) -> None:
        """Refuse a u that is further outside the bounds than its relative error explains.

        In time a proved range is beyond doubt, so there this only warns of the error figures.
        """
        grid, volumes = state.grid, system.snapshot.volumes
        u, root = state.unbounded.values[: grid.owned], simplex.mass_root(grid.dim, system.degree)
        parts = (u - np.clip(u, *bounds), u)
        outside, size = reduce_array(grid.comm, [(volumes @ (p @ root) ** 2).sum() for p in parts])
        share = math.sqrt(outside / (size or 1))
        if error < _RELIABLE and share > _BEYOND_DOUBT * error + (accuracy or _HARMLESS) / 2:
            self._refuse(bounds, f"{100 * share:.2g} % of the solution (in L2) is truly outside")

    def _refuse(self, bounds: Range, fault: str) -> None:
        low, high = bounds
        if self._given:
            raise InputError(
                f"{self._keys('method.bounds')}: the data contradict [{low:g}, {high:g}], as "
                f"{fault}. Widen the bounds, or check the data."
            )
        doubt = f"{self._keys.prefix}the data prove the range [{low:g}, {high:g}], but {fault}"
        remedy = 'set method.bounds = "none" to get the solution as it is'
        if self._is_steady:
            raise InputError(
                f"{doubt}. There may be no stable steady state, as when species make "
                f"each other grow without limit. Add [time], or {remedy}."
            )
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"{doubt}. Its error figures are too small, so ask for more accuracy, or {remedy}."
            )
