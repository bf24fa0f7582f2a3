"""Which cells cause the goal's error, from u⁺ and its adjoint z. Collective throughout.

A cell's residual is about its rate times what u⁺ misses of the solution there, and counts with what
z misses of the adjoint. Lists are by species.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.grid.grid import Field
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import slope
from hpc_asfem.parallel import Array

_OF_SURPLUS = 0.02  # The least that degree p + 1 is taken to miss, of the square of what p does.


class DualIndicator:
    def __init__(self, model: Model, estimators: Sequence[Estimator]) -> None:
        self._l2, one = [each.l2 for each in estimators], model.binder.constant(1)
        middle = np.full((1, model.dim), 1 / (model.dim + 1))
        self._couplings = []
        for index, scheme in enumerate(model.schemes):
            slopes = [slope(scheme.data.source, symbol, one) for symbol in model.symbols]
            if others := [other for other, each in enumerate(slopes) if not is_zero(each)]:
                rates = ufl.as_vector([abs(slopes[other]) for other in others])
                self._couplings.append((index, others, point_kernel(model.comm, rates, middle)))

    def __call__(
        self,
        systems: Sequence[System],
        estimates: Sequence[Estimate],
        z: Sequence[Field],
        changes: Sequence[Array] = (),
    ) -> Array:
        """The systems are frozen. In time, `changes` are the surplus of ∂u/∂t."""
        known = [each.l2 for each in estimates if each.l2]
        missed = np.sqrt([each.beyond + _OF_SURPLUS * each.surplus for each in known])
        residuals, weights = [], []
        for index, (l2, system) in enumerate(zip(self._l2, systems, strict=True)):
            _, rate, capacity = l2.rates(system.snapshot)
            residuals.append(rate * missed[index])
            if changes:
                residuals[index] += capacity * np.sqrt(_OF_SURPLUS * changes[index])
            snapshot, values = system.snapshot, z[index].values
            surplus = l2.quick_indicator(snapshot.volumes, values)
            weights.append(np.sqrt(l2.kinks(snapshot, values) + _OF_SURPLUS * surplus))
        for index, others, kernel in self._couplings:
            rates = kernel(systems[index].snapshot.cells, systems[index].grid.cell_slots())[:, 0]
            residuals[index] += np.einsum("ij,ji->i", rates, missed[others])
        return np.asarray(np.einsum("ij,ij->j", residuals, weights))
