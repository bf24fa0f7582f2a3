"""Errors against a known solution."""

import math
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
        data = forms.data
        self._comm, self._approximation = data.comm, data.binder.symbol(degree)
        self._gradient = ufl.as_vector([zero_if_nan(entry) for entry in _gradient(data)])
        error = data.exact - self._approximation
        error_gradient = self._gradient - ufl.grad(self._approximation)

        def integrands(kind: str) -> list[Any]:
            energy = sum(integrand for integrand, _ in forms.gram(kind, error, error))
            energy = ufl.replace(energy, {ufl.grad(error): error_gradient})
            return [error**2, energy] if kind == "cell" else [0, energy]

        def integral(which: int) -> Integral:
            def terms(kind: str) -> Terms:
                if kind == "interior":
                    return forms.gram(kind, *[self._approximation] * 2) if which else []
                return [with_degree(integrands(kind)[which], 2 * degree + 4)]

            return Integral(data.comm, data.domain, terms, [], self._subdividers, data.weight)

        self._subdividers = {
            kind: Subdivider(
                data.comm, data.domain, kind, watched, _RTOL[data.dim], 2 * degree + 3, search=False
            )
            for kind, watched in (
                ("cell", integrands("cell")),
                ("boundary", integrands("boundary")),
            )
        }
        self._integrals = [integral(0), integral(1)]
        self._norms = self._exact_norms(forms, initial)

    def _exact_norms(self, forms: Forms, snapshot: Snapshot) -> tuple[float, float]:
        data, u = forms.data, forms.data.exact
        stiffness = ufl.dot(data.diffusion * self._gradient, self._gradient)
        squares = []
        for kind, integrand in (
            ("cell", u**2),
            ("cell", forms.sigma * u**2 + stiffness),
            ("boundary", abs(forms.normal_flow) / 2 * u**2),
        ):
            subdivider = Subdivider(data.comm, data.domain, kind, [integrand], 1e-5, 5)
            terms = {kind: [with_degree(integrand, 8)]}
            integral = Integral(
                data.comm, data.domain, lambda k, t=terms: t.get(k, []), [], [kind], data.weight
            )
            pieces = {kind: snapshot.subdivide(kind, subdivider)}
            squares.append(total(data.comm, integral.local_sum(snapshot.cells, pieces)))
        return math.sqrt(squares[0]) or 1.0, math.sqrt(squares[1] + squares[2]) or 1.0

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


def _gradient(data: Data) -> Any:
    return ufl.zero(data.dim) if is_zero(data.exact) else ufl.grad(data.exact)
