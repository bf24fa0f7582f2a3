"""From a state and its estimates to a `Level`. Every function here is collective."""

import math
import resource
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import CellData, Cost, Labels, Level, Outcome, Size, TimeStep, Values
from hpc_asfem.advance.implicit import Counts
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.figures import GoalResult
from hpc_asfem.estimators.numbers import Comparison
from hpc_asfem.estimators.reports import Reports
from hpc_asfem.grid import simplex
from hpc_asfem.model.model import Model
from hpc_asfem.model.ranges import UNLIMITED, Range
from hpc_asfem.model.system import System
from hpc_asfem.operators.equations import Equations
from hpc_asfem.parallel import Array, largest, reduce_array
from hpc_asfem.state.bounded import limited
from hpc_asfem.state.state import BOUNDED, ENRICHED, State, U

_PHASES = ("assemble", "solve", "estimate", "refine", "errors", "l2")
_WORST = ("l2_estimate", "accuracy", "l2_error", "energy_error")


class Reporter:
    """Compiles each species' estimators, and builds levels from what they find."""

    def __init__(self, model: Model, enriched: Equations, clock: Clock) -> None:
        self._model, self._clock = model, clock
        domain, forms = model.problem.tagged_domain, model.schemes[0].forms
        self.labels = Labels(domain.cell_names, domain.facet_names, list(domain.fields))
        nodes = simplex.nodes(model.dim, forms.test_degree)
        self._residual_basis = (simplex.basis_at(forms.test_element, nodes).T, forms.test_degree)
        self.estimators = [Estimator(model, enriched, index) for index in range(len(model.names))]
        end = model.binder.values_at(model.given, model.span.end if model.span else None)
        with clock.phase("errors"):
            for estimator, system in zip(self.estimators, model.given_systems, strict=True):
                estimator.compile_errors(system.including(end))

    def level(
        self,
        number: int,
        state: State,
        systems: Sequence[System],
        estimates: Sequence[Estimate],
        goal: GoalResult,
        counts: Counts,
        step: TimeStep | None = None,
    ) -> Level:
        """Build the level of a state, whose numbers have errors if the state has u⁺."""
        model, systems = self._model, self._model.frozen(systems, state.fields[U])
        kept, allowed = model.bounds.kept(systems), model.bounds.allowed(systems)
        if model.problem.goal and goal.goal is not None:
            value = model.problem.goal.clipped(goal.goal, kept[model.goal_index])
            is_judged = state.time is None or (model.span and state.time == model.span.end)
            error = model.problem.goal.error_of(value) if is_judged else None
            goal = replace(goal, goal=value, goal_error=error)
        cost, step, outcome = Cost(**counts._asdict()), step or TimeStep(), Outcome()
        cost.seconds = self._clock.seconds
        too_coarse = np.any([each.too_coarse for each in estimates], axis=0)
        size, parts = self._size(number, systems[0], too_coarse), []
        for index, (system, estimate) in enumerate(zip(systems, estimates, strict=True)):
            estimator, own, bounds = self.estimators[index], state.of(index), kept[index]
            comparison = None
            if ENRICHED in state.fields:
                comparison = Comparison(system, state, estimate.pollution)
            cells = CellData(system.trial.cell_dofs, estimate.squares, estimate.marking)
            cells.residual, cells.residual_basis = estimate.residual, self._residual_basis
            cells.theta = estimate.theta
            values, square = _values(system, own, estimate, bounds, allowed[index])
            is_proved = bounds and estimator.scheme.method.keeps_proved_range
            part = Level(
                size=size,
                values=values,
                errors=replace(estimate.errors, estimate=math.sqrt(square)),
                goal_result=goal,
                cost=cost,
                step=step,
                outcome=outcome,
                state=own if model.span else own.only(U, BOUNDED),
                labels=self.labels,
                cell_data=cells,
                reports=Reports(estimator, system, own, bounds, estimate.amounts, comparison),
                limiter=partial(limited, model, state, systems, index) if is_proved else None,
            )
            parts.append(part)
        # Neither a checkpoint nor the next mesh needs the u⁺ of a steady level.
        whole = state if model.span else state.only(U, BOUNDED)
        return _of_all_species(whole, parts) if model.problem.species else parts[0]

    def restored(self, level: Level, systems: Sequence[System]) -> list[Estimate]:
        """Give the estimates that a stored level holds."""
        estimates = []
        for estimator, system, part in zip(self.estimators, systems, level.parts, strict=True):
            cells, too_coarse = part.cell_data, estimator.too_coarse(system)
            estimates.append(
                Estimate(cells.squares, cells.marking, too_coarse, part.errors, cells.residual)
            )
        return estimates

    def _size(self, number: int, system: System, too_coarse: Array) -> Size:
        grid, cells = system.grid, int(system.grid.cell_map.size_global)
        sums = [too_coarse.sum(), grid.cell_map.num_ghosts, grid.owned > 0]
        coarse, ghosts, parts = reduce_array(grid.comm, sums).tolist()
        return Size(
            level=number,
            cells=cells,
            dofs=self._model.schemes[0].dofs(system),
            trial_dofs=system.trial.size,
            degree=system.degree,
            coarse_cells=int(coarse),
            imbalance=largest(grid.comm, grid.owned) * parts / cells,
            ghosts=ghosts / cells,
        )

    def add_costs(self, cost: Cost) -> None:
        """Fill in the times since the last call, and the peak of memory."""
        for name in _PHASES:
            setattr(cost, f"seconds_{name}", self._clock.phases.pop(name, 0.0))
        cost.seconds_estimate += cost.seconds_l2
        cost.seconds = self._clock.seconds
        peak_kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        cost.peak_memory_mb = round(largest(self._model.comm, peak_kilobytes) * 1024 / 1e6, 1)


def _values(
    system: System, state: State, estimate: Estimate, bounds: Range | None, allowed: Range | None
) -> tuple[Values, float]:
    """The values of one species, and the square of its estimate."""
    comm, snapshot, u = state.grid.comm, system.snapshot, state.solution
    sums = [snapshot.volumes.sum(), snapshot.integrals(u).sum(), estimate.squares.sum()]
    volume, integral, square = reduce_array(comm, sums).tolist()
    extremes = [-u.values.min(initial=np.inf), u.values.max(initial=-np.inf)]
    negated_least, greatest = reduce_array(comm, extremes, MPI.MAX).tolist()
    unbounded = [0.0 - negated_least, greatest, integral / volume]
    least, greatest, mean = np.clip(unbounded, *(bounds or UNLIMITED)).tolist()
    values = Values(
        u_min=least,
        u_max=greatest,
        u_mean=mean,
        volume=volume,
        mass=estimate.amounts.mass,
        storage=estimate.amounts.storage,
        budget=estimate.amounts.budget,
        allowed_range=allowed,
        bounds=bounds,
    )
    return values, square


def _of_all_species(state: State, parts: Sequence[Level]) -> Level:
    """Give the dofs of all species, the errors of the worst, and the rest of the first."""
    first, count = parts[0], len(parts)
    worst: dict[str, Any] = {}
    for name in _WORST:
        known = [value for part in parts if (value := getattr(part, name)) is not None]
        worst[name] = max(known, default=None)
    squares = relative_sum(parts, [part.cell_data.squares for part in parts])
    marking = relative_sum(parts, [part.cell_data.marking for part in parts])
    return replace(
        first,
        state=state,
        species=dict(zip(state.names, parts, strict=True)),
        size=replace(first.size, dofs=count * first.dofs, trial_dofs=count * first.trial_dofs),
        errors=replace(first.errors, **worst),
        cell_data=replace(first.cell_data, squares=squares, marking=marking),
    )


def relative_sum(parts: Sequence[Level], squares: Sequence[Array]) -> Array:
    """Add up the squared indicators of several species, each relative to the size of its own."""
    if len(parts) == 1:
        return squares[0]
    sizes = [p.errors.signal or max(-p.u_min, p.u_max) * math.sqrt(p.volume) for p in parts]
    weights = [size**-2 if size > 1e-150 else 0.0 for size in sizes]
    return np.dot(weights, squares)
