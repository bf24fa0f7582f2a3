"""The errors of a state in time, and what its mesh fails to resolve. Collective throughout."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_asfem.advance.integrator import Integrator, Reached
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.sizes import Sizes
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import Solution, System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U

RICHARDSON = 4 / 3  # For order 2, to which stiff parts reduce the scheme; 16/15 would be for 4.
_LEAST_OF_BOTH = 0.6  # Errors in space and time may cancel, but their estimates not as exactly.
_ROUNDING = 1e-11
_GROWING_WEIGHT = 0.25  # An error of a mode's own size shifts it by one e-folding time only.


class StepEstimator:
    """The estimator for the steps that are taken on one mesh."""

    def __init__(
        self,
        model: Model,
        estimators: Sequence[Estimator],
        integrator: Integrator,
        time: float | None,
    ) -> None:
        self._model, self._estimators, self._integrator = model, estimators, integrator
        systems = integrator.discrete.at(time)
        self._systems, self._snapshot = systems, systems[0].snapshot
        self.volume = total(model.comm, self._snapshot.volumes)

    def __call__(
        self, state: State, systems: Sequence[System], sizes: Sizes | None = None
    ) -> list[Estimate]:
        """A state that has only u⁺ gets only its indicators."""
        model, richer = self._model, state.fields[RICHER]
        if U not in state.fields:
            lowered = [each.lowered(model.dim, model.method.p) for each in richer]
            state = replace(state, fields={U: lowered, **state.fields})
        estimates = []
        for index, system in enumerate(model.frozen(systems, state.fields[U])):
            part, estimator = state.of(index), self._estimators[index]
            baseline = float(sizes.baselines[index]) if sizes else 0.0
            l2 = estimator.measure(part, Solution.of_field(system, richer[index]), baseline)
            estimates.append(Estimate(l2.surplus, l2.surplus, estimator.too_coarse(system), {}, l2))
            estimates[-1].pollution = l2.pollution
            if TIME_ERROR in state.fields:
                figures = self._errors(part, l2.relative * l2.norm, l2.norm)
                faded = sizes.faded[index] * math.sqrt(self.volume) if sizes else 0.0
                figures |= l2.from_baseline(figures["l2_estimate"], model.accuracy, faded)
                estimates[-1].figures = figures
        return estimates

    def surplus(self, richer: Sequence[Field]) -> list[Array]:
        """The squares of what degree p cannot hold of each function."""
        pairs = zip(self._estimators, richer, strict=True)
        return [e.l2.quick_indicator(self._snapshot.volumes, each.values) for e, each in pairs]

    def _errors(self, state: State, in_space: float, norm: float) -> dict[str, float]:
        grid, (richer,), (halves,) = state.grid, state.fields[RICHER], state.fields[TIME_ERROR]
        raised, root = (
            simplex.interpolation(grid.dim, halves.degree, richer.degree),
            simplex.mass_root(grid.dim, richer.degree),
        )
        space = (state.solution.values @ raised - richer.values)[: grid.owned] @ root
        time = halves.values[: grid.owned] @ (RICHARDSON * raised @ root)
        sums = [(self._snapshot.volumes @ (time * each)).sum() for each in (time, space)]
        square, cross = reduce_array(grid.comm, sums).tolist()
        apart = in_space**2 + square
        both = math.sqrt(max(apart + 2 * cross, _LEAST_OF_BOTH**2 * apart))
        errors = {"space_error": in_space, "time_error": math.sqrt(square), "l2_norm": norm}
        return errors | {"l2_estimate": both / (norm or 1)}

    def indicator(
        self,
        before: State,
        reached: Reached,
        estimates: Sequence[Estimate],
        sizes: Array,
        growth: float,
    ) -> Array:
        """The squared error of each owned cell, relative to the species that it is worst for."""
        assert reached.state.time is not None
        assert self._model.span is not None
        span, found = self._model.span, []
        for index, (estimate, size) in enumerate(zip(estimates, sizes, strict=True)):
            squares, l2 = estimate.marking, self._estimators[index].l2
            if reached.residuals:
                rates = (reached.shift, 1 / (span.end - span.start))
                squares = l2.by_residual(
                    self._systems[index].snapshot, squares, reached.residuals[index][1], *rates
                )
            squares = squares / size / size if size > 1e-150 else 0 * squares
            if reached.growth_bounds is not None and size > 1e-150:
                old, new = (
                    each.fields[RICHER][index].values[: len(squares)]
                    for each in (before, reached.state)
                )
                # What grows is (∂u/∂t) / λ large. It counts if it can reach u's size by the end.
                mode = (new - old) / (growth * reached.length)
                least = size * math.exp(-min(growth * (span.end - reached.state.time), 200))
                own = np.maximum(
                    np.abs(mode), _ROUNDING / (growth * reached.length) * np.abs(new)
                ).max(axis=1)
                relative = l2.quick_indicator(
                    self._snapshot.volumes, mode / np.maximum(own, least)[:, None]
                )
                is_fed = reached.growth_bounds > growth / 2
                squares = np.maximum(squares, _GROWING_WEIGHT**2 * is_fed * relative)
            found.append(squares / self.volume)
        totals = reduce_array(self._model.comm, np.sum(found, axis=1))
        return np.asarray(np.sum(found, axis=0) * (totals.max() / (totals.sum() or 1)))
