"""Errors against a known solution."""

import math
from collections.abc import Mapping
from typing import Any

import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral, Terms
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.model.binding import is_zero, zero_if_nan
from hpc_asfem.model.data import Data
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, total

# The squared errors are integrated to this share, by dimension. Only a jump leaves as much.
_RTOL = {1: 1e-3, 2: 1e-3, 3: 2e-2}
# A squared error below this share of the squared norm is rounding, and needs no subdivision.
_ROUNDING = 1e-26


class ExactError:
    """The L² and energy errors of functions of one degree.

    The energy error is relative to the terms of the norm that do not depend on the mesh.
    """

    def __init__(self, forms: Forms, degree: int, initial: Snapshot) -> None:
        """Collective."""
        data, rule = forms.data, 2 * degree + 4
        self._comm = data.comm
        self._approximation = u = data.binder.symbol(degree)
        entries = ufl.zero(data.dim) if is_zero(data.exact) else ufl.grad(data.exact)
        error, gradient = data.exact - u, ufl.as_vector(list(map(zero_if_nan, entries)))
        self._subdividers, energy_terms = {}, {"interior": forms.gram("interior", u, u)}
        for kind, square in ("cell", error**2), ("boundary", 0):
            energy = sum(integrand for integrand, _ in forms.gram(kind, error, error))
            energy = ufl.replace(energy, {ufl.grad(error): gradient - ufl.grad(u)})
            energy_terms[kind] = [with_degree(energy, rule)]
            watched, rtol = [square, energy], _RTOL[data.dim]
            self._subdividers[kind] = Subdivider(
                data.comm, data.domain, kind, watched, rtol, rule - 1, search=False
            )
        l2_terms = {"cell": [with_degree(error**2, rule)]}
        self._integrals = [_in_pieces(data, l2_terms), _in_pieces(data, energy_terms)]

        def integrated(kind: str, integrand: Any) -> float:
            subdivider = Subdivider(data.comm, data.domain, kind, [integrand], 1e-5, 5)
            integral = _in_pieces(data, {kind: [with_degree(integrand, 8)]})
            pieces = {kind: initial.subdivide(kind, subdivider)}
            return total(data.comm, integral.local_sum(initial.cells, pieces))

        square, stiffness = data.exact**2, ufl.dot(data.diffusion * gradient, gradient)
        in_l2 = integrated("cell", square)
        in_cells = integrated("cell", forms.sigma * square + stiffness)
        on_boundary = integrated("boundary", abs(forms.normal_flow) / 2 * square)
        self._norms = math.sqrt(in_l2) or 1.0, math.sqrt(in_cells + on_boundary) or 1.0

    def __call__(self, snapshot: Snapshot, values: Array) -> tuple[float, float, float]:
        """Relative L² error, relative energy error and absolute energy error. Collective."""
        cells = snapshot.cells.including({self._approximation: values})
        floor = _ROUNDING * max(self._norms) ** 2
        regions = snapshot.regions()
        for kind, subdivider in self._subdividers.items():
            regions[kind] = snapshot.subdivide(kind, subdivider, cells, floor)
        l2, energy = (
            math.sqrt(abs(total(self._comm, integral.local_sum(cells, regions))))
            for integral in self._integrals
        )
        return l2 / self._norms[0], energy / self._norms[1], energy


def _in_pieces(data: Data, terms: Mapping[str, Terms]) -> Integral:
    """Compile an integral of terms by kind, over subdivided cells and boundary facets."""
    kinds = ["cell", "boundary"]
    return Integral(data.comm, data.domain, lambda k: terms.get(k, []), [], kinds, data.weight)
