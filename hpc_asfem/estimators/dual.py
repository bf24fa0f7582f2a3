"""Which cells cause the goal's error, from u⁺ and its adjoint z. Collective throughout.

The indicator is a dual-weighted residual:

    η_T = λ_T ‖u_true - u⁺‖_T ‖z_true - z‖_T

λ_T is the rate at which the cell loses its finest mode, so the first two factors are the size of
its residual. Both norms are estimated from the jumps of the gradients. Lists are by species.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from hpc_asfem.estimators.calibration import LEFT_OF_DOUBTS, LEFT_OF_SURPLUS
from hpc_asfem.estimators.cellwise import at_midpoints
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.parallel import Array, total


class DualIndicator:
    """The dual-weighted residual of each cell, summed over the species."""

    def __init__(self, model: Model, estimators: Sequence[Estimator]) -> None:
        self._l2, one = [each.l2 for each in estimators], model.binder.constant(1)
        self._couplings, self._crossing = [], [s.data.crossing_rate for s in model.schemes]
        for index, scheme in enumerate(model.schemes):
            slopes = [derivative(scheme.data.source, symbol, one) for symbol in model.symbols]
            if others := [other for other, each in enumerate(slopes) if not is_zero(each)]:
                rates = ufl.as_vector([abs(slopes[other]) for other in others])
                self._couplings.append((index, others, at_midpoints(scheme, rates)))

    def __call__(
        self,
        systems: Sequence[System],
        estimates: Sequence[Estimate],
        z: Sequence[Field],
        changes: Sequence[Array] = (),
    ) -> Array:
        """Rows of the indicator, and of the two products whose sums give the `roughness`.

        The systems are frozen. In time, `changes` are the surplus of ∂u/∂t.
        """
        known = [each.l2 for each in estimates if each.l2]
        missed = np.array([_three(each.beyond, each.surplus) for each in known])
        residuals, weights, doubted = [], [], np.zeros(missed.shape[1:])
        for index, (l2, system) in enumerate(zip(self._l2, systems, strict=True)):
            snapshot, values = system.snapshot, z[index].values
            _, rate, capacity = l2.rates(snapshot).T
            residuals.append(rate * missed[index])
            if changes:
                share = known[index].beyond / (known[index].surplus + 1e-300)
                residuals[index] += capacity * _three(share * changes[index], changes[index])
            kinks = l2.kinks(system, values)
            weights.append(_three(kinks, kinks + l2.quick_indicator(snapshot.volumes, values)))
            if (variations := known[index].variations) is not None and snapshot.doubts is not None:
                sizes = np.sqrt(snapshot.volumes * np.mean(values[: len(rate)] ** 2, axis=1))
                crossing = snapshot.cells.data[self._crossing[index]][: len(rate), 0]
                carried = total(snapshot.grid.comm, crossing * variations * sizes)
                doubted += np.outer([LEFT_OF_DOUBTS, LEFT_OF_DOUBTS, 1], carried * snapshot.doubts)
            if l2.energy and (energies := known[index].energies) is not None:
                of_adjoint = l2.energy(snapshot, system.regions, values)
                doubted += snapshot.softening * np.sqrt(energies * of_adjoint)
        for index, others, coupling in self._couplings:
            rates = coupling(systems[index].snapshot)
            residuals[index] += np.einsum("ij,jki->ki", rates, missed[others])
        return np.einsum("ikj,ikj->kj", residuals, weights) + doubted


def roughness(model: Model, sums: Sequence[float]) -> float:
    """The share of the goal's error at degree p that degree p + 1 is likely to leave."""
    # Across a switch u⁺ converges no faster than u, which the adjoint need not show.
    if model.unknowns.has_switches:
        return 1.0
    return float(sums[0] / sums[1]) if sums[1] > 0 else 0.0


def _three(of_enriched: Array, of_own: Array) -> Array:
    """Give the factors of the three products, from the squares that degrees p + 1 and p miss."""
    return np.sqrt([of_enriched + LEFT_OF_SURPLUS * of_own, of_enriched, of_own])
