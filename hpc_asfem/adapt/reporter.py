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
from hpc_asfem.adapt.level import Labels, Level
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.line_errors import LineErrors
from hpc_asfem.estimators.numbers import NumberErrors, Seen
from hpc_asfem.grid import simplex
from hpc_asfem.model.ranges import UNLIMITED
from hpc_asfem.model.system import System
from hpc_asfem.operators.equations import Equations
from hpc_asfem.parallel import Array, largest, reduce_array, total
from hpc_asfem.state.bounded import limited
from hpc_asfem.state.state import RICHER, State, U

_PHASES = ("assemble", "solve", "estimate", "refine", "errors", "l2")
_WORST = ("l2_estimate", "accuracy", "l2_error", "energy_error")


class Reporter:
    def __init__(self, richer: Equations, clock: Clock) -> None:
        model = richer.model
        self._model, self._clock, self.estimators, self.errors = model, clock, [], []
        self.lines: list[LineErrors] = []
        domain, forms = model.problem.tagged_domain, model.schemes[0].forms
        self._labels = Labels(domain.cell_names, domain.facet_names, list(domain.fields))
        nodes = simplex.nodes(model.dim, forms.test_degree)
        self._residual_basis = (simplex.basis_at(forms.test_element, nodes).T, forms.test_degree)
        systems = model.on(model.given, model.start_time).at(model.start_time)
        end = model.binder.values_at(model.given, model.span.end if model.span else None)
        for index, scheme in enumerate(model.schemes):
            with model.speaking_of(index):
                self.estimators.append(Estimator(scheme))
                self.errors.append(NumberErrors(richer, index, self.estimators[-1].answers))
                self.lines.append(LineErrors(richer, index, self.estimators[-1].answers))
                with clock.phase("errors"):
                    self.estimators[-1].compile_errors(systems[index].including(end))

    def level(
        self, state: State, systems: Sequence[System], estimates: Sequence[Estimate], **shared: Any
    ) -> Level:
        """Build the level of a state.

        A level with species has the dofs of all, the errors of the worst, and the other figures of
        the first.
        """
        model, systems = self._model, self._model.frozen(systems, state.fields[U])
        parts = [
            self._part(index, state, systems, estimate, shared)
            for index, estimate in enumerate(estimates)
        ]
        if (goal := model.problem.goal) and parts[0].goal is not None:
            parts[0].goal = goal.clipped(parts[0].goal, parts[model.goal_index].bounds)
        if RICHER in (known := _with_richer(state, estimates)).fields:
            for index, (part, errors) in enumerate(zip(parts, self.errors, strict=True)):
                seen = Seen(systems[index], known, estimates[index].pollution)
                answers = {**part.answers, **errors.on_request(seen)}
                answers["balance errors"] = partial(self.lines[index].of_balance, seen)
                if companions := estimates[index].figures.get("companions"):
                    answers["budget errors"] = partial(
                        self.lines[index].of_budget, seen, companions
                    )
                part.answers = answers
        if not self._model.problem.species:
            return parts[0]
        whole = replace(parts[0], state=state, species=dict(zip(state.names, parts, strict=True)))
        whole.dofs, whole.trial_dofs = len(parts) * whole.dofs, len(parts) * whole.trial_dofs
        for name in _WORST:
            values = [value for part in parts if (value := getattr(part, name)) is not None]
            setattr(whole, name, max(values, default=None))
        whole.squares = relative_sum(whole, [part.squares for part in parts])
        whole.marking = relative_sum(whole, [part.marking for part in parts])
        whole.coarse_cells = int(
            total(state.grid.comm, np.any([e.too_coarse for e in estimates], axis=0))
        )
        return whole

    def _part(
        self,
        index: int,
        whole: State,
        systems: Sequence[System],
        estimate: Estimate,
        shared: dict[str, Any],
    ) -> Level:
        model, state, system = self._model, whole.of(index), systems[index]
        grid, u, scheme = state.grid, state.solution, model.schemes[index]
        bounds = model.bounds.kept(systems)[index]
        sums = (
            system.snapshot.volumes,
            system.snapshot.integrals(u),
            estimate.squares,
            estimate.too_coarse,
        )
        volume, integral, square, coarse, ghosts, parts = reduce_array(
            grid.comm, [*(each.sum() for each in sums), grid.cell_map.num_ghosts, grid.owned > 0]
        ).tolist()
        extremes = [-u.values.min(initial=np.inf), u.values.max(initial=-np.inf), grid.owned]
        negated_least, greatest, most_cells = reduce_array(grid.comm, extremes, MPI.MAX).tolist()
        values = [0.0 - negated_least, greatest, integral / volume]
        least, greatest, mean = np.clip(values, *(bounds or UNLIMITED)).tolist()
        cells = int(grid.cell_map.size_global)
        figures = {
            "cells": cells,
            "dofs": scheme.dofs(system),
            "trial_dofs": system.trial.size,
            "estimate": math.sqrt(square),
            "u_min": least,
            "u_max": greatest,
            "u_mean": mean,
            "volume": volume,
            "imbalance": most_cells * parts / cells,
            "ghosts": ghosts / cells,
            "time": state.time,
        }
        figures |= shared | estimate.figures | {"degree": u.degree, "coarse_cells": int(coarse)}
        figures.pop("companions", None)
        storage = figures.get("storage", 0.0), figures.pop("gross_storage", 0.0)
        is_proved = bounds and scheme.method.keeps_proved_range
        return Level(
            state=state,
            labels=self._labels,
            cell_dofs=system.trial.cell_dofs,
            squares=estimate.squares,
            marking=estimate.marking,
            residual_basis=self._residual_basis,
            allowed_range=model.bounds.allowed(systems)[index],
            bounds=bounds,
            limiter=partial(limited, model, whole, systems, index) if is_proved else None,
            reach=scheme.data.reach,
            answers=self.estimators[index].answers.on_request(system, state, bounds, *storage),
            **figures,
        )

    def add_costs(self, level: Level) -> None:
        """The times since the last call, and the peak of memory."""
        for name in _PHASES:
            setattr(level, f"seconds_{name}", self._clock.phases.pop(name, 0.0))
        level.seconds_estimate += level.seconds_l2
        level.seconds = self._clock.seconds
        peak_kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        level.peak_memory_mb = round(largest(level.state.grid.comm, peak_kilobytes) * 1024 / 1e6, 1)


def _with_richer(state: State, estimates: Sequence[Estimate]) -> State:
    """A steady level keeps u⁺ out of its state, and so out of its checkpoint."""
    richer = [each.richer for each in estimates if each.richer]
    return replace(state, fields={**state.fields, RICHER: richer}) if richer else state


def relative_sum(level: Level, squares: Sequence[Array]) -> Array:
    """Add up the species' squared indicators, each relative to the size of its species."""
    if not level.species:
        return squares[0]
    sizes = [p.signal or max(-p.u_min, p.u_max) * math.sqrt(p.volume) for p in level.parts]
    weights = [size**-2 if size > 1e-150 else 0.0 for size in sizes]
    return np.asarray(np.dot(weights, squares))
