"""The errors of a state in time, and what its mesh fails to resolve.

Lists are by species. Every function here is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_asfem.advance.integrator import Reached
from hpc_asfem.estimators.calibration import GROWING_WEIGHT, LEAST_OF_BOTH, RICHARDSON
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.figures import Errors
from hpc_asfem.estimators.sizes import Sizes
from hpc_asfem.grid import simplex
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U

# A step's change below this share of u is what rounding and the solves leave.
_ROUNDING = 1e-11


class StepEstimator:
    """Estimates the errors of the steps of one model."""

    def __init__(self, model: Model, estimators: Sequence[Estimator]) -> None:
        self._model, self._estimators = model, estimators

    def __call__(
        self, state: State, systems: Sequence[System], sizes: Sizes | None = None
    ) -> list[Estimate]:
        """Estimate a state's errors. One that has only u⁺ gets only its indicators."""
        model, enriched = self._model, state.fields[ENRICHED]
        if U not in state.fields:
            state = state.including(
                U, [each.lowered(model.dim, model.method.p) for each in enriched]
            )
        volumes, estimates = systems[0].snapshot.volumes, []
        for index, system in enumerate(model.frozen(systems, state.fields[U])):
            part, estimator = state.of(index), self._estimators[index]
            baseline = float(sizes.baselines[index]) if sizes else 0.0
            l2 = estimator.l2(part, system, enriched[index].values, baseline)
            estimate = Estimate(l2.surplus, l2.surplus, estimator.too_coarse(system))
            estimate.l2, estimate.pollution = l2, l2.pollution
            if sizes and TIME_ERROR in state.fields:
                in_space = l2.relative * l2.norm
                in_time, both = _with_error_in_time(part, volumes, in_space)
                faded = sizes.faded[index] * math.sqrt(total(model.comm, volumes))
                errors = Errors(space_error=in_space, time_error=in_time)
                estimate.errors = l2.added_to(errors, both / (l2.norm or 1), model.accuracy, faded)
            estimates.append(estimate)
        return estimates

    def quick(
        self, state: State, systems: Sequence[System], earlier: Sequence[Estimate]
    ) -> list[Estimate]:
        """Estimate without any assembly, and take what that misses from an `earlier` estimate."""
        volumes, estimates = systems[0].snapshot.volumes, []
        for index, last in enumerate(earlier):
            l2, own = self._estimators[index].l2, state.of(index)
            enriched = own.fields[ENRICHED][0].values
            squares = l2.quick_indicator(volumes, enriched)
            in_space = last.pollution * l2.distance(volumes, own.solution.values, enriched)
            errors = replace(last.errors, space_error=in_space, time_error=0.0)
            errors.l2_estimate = in_space / (errors.l2_norm or 1)
            estimates.append(
                Estimate(squares, squares, last.too_coarse, errors, pollution=last.pollution)
            )
        return estimates

    def indicator(
        self,
        before: State,
        reached: Reached,
        systems: Sequence[System],
        estimates: Sequence[Estimate],
        sizes: Array,
    ) -> Array:
        """The mean squared error that each owned cell gives, relative to the sizes of the species.

        It adds up to that of the species for which the mesh is worst.
        """
        span, comm = self._model.span, self._model.comm
        assert span is not None
        found = np.zeros((len(sizes), before.grid.owned))
        for index in np.flatnonzero(sizes > 1e-150).tolist():
            l2, snapshot, size = self._estimators[index].l2, systems[index].snapshot, sizes[index]
            squares = estimates[index].marking
            if reached.residuals:
                _, of_residual = reached.residuals[index]
                slowest = 1 / (span.end - span.start)
                squares = l2.by_residual(snapshot, squares, of_residual, reached.shift, slowest)
            found[index] = squares / size / size
            if reached.growth_bounds is not None:
                mode = _growing_mode(before, reached, index, size, span.end)
                is_fed = reached.growth_bounds > reached.step_control.growth / 2
                of_mode = GROWING_WEIGHT**2 * is_fed * l2.quick_indicator(snapshot.volumes, mode)
                found[index] = np.maximum(found[index], of_mode)
        *totals, volume = reduce_array(
            comm, [*found.sum(axis=1), systems[0].snapshot.volumes.sum()]
        )
        return found.sum(axis=0) * (max(totals) / (sum(totals) or 1) / volume)


def _with_error_in_time(state: State, volumes: Array, in_space: float) -> tuple[float, float]:
    """Give the norm of one species' error in time, and that of its whole error.

    With e_t the error in time and e_s = u - u⁺, the whole is ‖e_s‖² + ‖e_t‖² + 2 (e_s, e_t).
    """
    grid, (enriched,), (halves,) = state.grid, state.fields[ENRICHED], state.fields[TIME_ERROR]
    raised = simplex.interpolation(grid.dim, halves.degree, enriched.degree)
    root = simplex.mass_root(grid.dim, enriched.degree)
    space = (state.solution.values @ raised - enriched.values)[: grid.owned] @ root
    time = halves.values[: grid.owned] @ (RICHARDSON * raised @ root)
    sums = [(volumes @ (time * each)).sum() for each in (time, space)]
    square, cross = reduce_array(grid.comm, sums).tolist()
    apart = in_space**2 + square
    return math.sqrt(square), math.sqrt(max(apart + 2 * cross, LEAST_OF_BOTH**2 * apart))


def _growing_mode(before: State, reached: Reached, index: int, size: float, end: float) -> Array:
    """The part of a species that grows at the rate λ, (∂u/∂t) / λ, over its size in each cell.

    It counts where it can reach the species' `size` by the `end` of the run.
    """
    growth, owned = reached.step_control.growth, before.grid.owned
    old, new = (each.fields[ENRICHED][index].values[:owned] for each in (before, reached.state))
    least = size * math.exp(-min(growth * (end - reached.end), 200))
    local = np.maximum(np.abs(new - old), _ROUNDING * np.abs(new)).max(axis=1)
    return (new - old) / np.maximum(local, least * growth * reached.length)[:, None]
