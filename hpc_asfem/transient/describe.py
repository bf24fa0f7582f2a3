"""From an accepted window to the `Level`s of its steps. Collective throughout."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, State
from hpc_asfem.adapt.recorder import add_costs
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, largest, smallest, total
from hpc_asfem.problem import Problem
from hpc_asfem.transient.window import Marcher, Window

_LEAST_OF_BOTH = 0.6  # Errors in space and time may cancel, but their estimates not as exactly.


class Describer:
    def __init__(
        self, problem: Problem, scheme: Discretisation, marcher: Marcher, clock: Clock
    ) -> None:
        assert problem.time is not None
        self._domain, self._time = problem.tagged_domain, problem.time
        self._scheme, self._marcher, self._clock = scheme, marcher, clock
        self._answers, self._error = Answers(scheme), None
        if problem.exact is not None:
            scheme.data.binder.set_time(problem.time.end)
            self._error = ExactError(scheme.forms, scheme.forms.p, scheme.initial.stage)

    def mesh_only(self, system: System, too_coarse: Array) -> Level:
        """What refinement needs of a level."""
        level = self._level(system, system.stage.grid, 0 * system.load[0], 0 * system.stage.volumes)
        level.too_coarse = too_coarse
        return level

    def steps(self, window: Window, before: Level | None) -> list[Callable[[], Level]]:
        """How to make each, so that only one is held at a time. The first window has step 0 too."""
        level, steps = (before.level + 1, before.steps) if before else (0, 0)
        indices = range(before is not None, len(window.times))
        return [partial(self._step, window, index, level, steps + index) for index in indices]

    def inspect(self, level: Level, system: System) -> None:
        """Add what a checkpoint does not hold."""
        time, u, storage = level.time, level.state.solution, level.storage
        assert time is not None
        moments: list[System] = []

        def answer(name: str, *more: Any) -> Any:
            moments[:] = [self._marcher.moment(system, time, *moments)]
            return getattr(self._answers, name)(moments[0], u, *more)

        level.answers = {name: partial(answer, name) for name in ("integrals", "flux")} | {
            "balance": partial(answer, "balance", storage)
        }
        level.reach = self._scheme.data.reach
        level.finished = "end" if time == self._time.end else None
        level.is_output = time in (*self._time.outputs, self._time.end)

    def _level(
        self, system: System, grid: Grid, values: Array, squares: Array, marking: Any = None
    ) -> Level:
        comm, domain = grid.comm, self._domain
        u, volume = (
            Field(system.trial.on_cells([values]), system.degree),
            total(comm, system.stage.volumes),
        )
        dofs, names = system.trial.blocks[0].cell_dofs, (domain.cell_names, domain.facet_names)
        marking = squares if marking is None else marking
        return Level(
            state=State(grid, u, dofs, None, None, squares, marking, *names, list(domain.fields)),
            level=0,
            cells=int(grid.cell_map.size_global),
            dofs=system.trial.size,
            trial_dofs=system.trial.size,
            estimate=math.sqrt(total(comm, squares)),
            u_min=smallest(comm, values),
            u_max=largest(comm, values),
            u_mean=total(comm, system.stage.integrals(u)) / volume,
            volume=volume,
            iterations=0,
            imbalance=grid.imbalance(),
            ghosts=total(comm, grid.cell_map.num_ghosts) / grid.cell_map.size_global,
        )

    def _step(self, window: Window, index: int, number: int, steps: int) -> Level:
        system, grid, time = window.system, window.system.stage.grid, float(window.times[index])
        is_inner = index < len(window.times) - 1
        with self._clock.phase("estimate"):
            grid = grid if is_inner else grid.with_fields({**grid.fields, **window.end_state})
            level = self._level(
                system, grid, window.solutions[index], window.indicator, window.space.surplus
            )
            level.level, level.time, level.steps, level.is_inner_step = (
                number,
                time,
                steps,
                is_inner,
            )
            level.time_step = float(window.times[1] - window.times[0])
            level.storage, level.iterations = window.storages[index], window.iterations
            self._marcher.set_time(time)
            level.mass = self._marcher.transfer.mass(system, level.state.solution)
            self.inspect(level, system)
        if not is_inner:
            self._add_errors(level, window)
            add_costs(level, self._clock)
        level.seconds = self._clock.seconds
        return level

    def _add_errors(self, level: Level, window: Window) -> None:
        space = window.space
        level.l2_norm, level.time_error = space.norm, window.time_error
        level.space_error = space.relative * space.norm
        apart = math.hypot(level.space_error, level.time_error) / (space.norm or 1)
        level.l2_estimate = max(window.both, _LEAST_OF_BOTH * apart)
        level.coarse_cells = int(total(self._scheme.comm, window.too_coarse))
        if self._error and level.is_output:
            with self._clock.phase("errors"):
                stage, u = window.system.stage, level.state.solution.values
                error, size = (self._error(stage, values)[0] for values in (u, np.zeros_like(u)))
                level.l2_error = error / (size or 1)
