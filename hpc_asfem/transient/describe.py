"""From accepted windows to the `Level`s of their steps. Collective throughout."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, plain_level
from hpc_asfem.adapt.recorder import add_costs
from hpc_asfem.adapt.species import summarise, together
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import total
from hpc_asfem.problem import Problem
from hpc_asfem.transient.window import Marcher, Systems, Window

_LEAST_OF_BOTH = 0.6  # Errors in space and time may cancel, but their estimates not as exactly.


class Describer:
    def __init__(self, problem: Problem, mixture: Mixture, marcher: Marcher, clock: Clock) -> None:
        assert problem.time is not None
        self._domain, self._time = problem.tagged_domain, problem.time
        self._mixture, self._marcher, self._clock = mixture, marcher, clock
        self._answers = list(map(Answers, mixture.schemes))
        mixture.binder.set_time(problem.time.end)
        self._errors = [
            None if s.data.exact is None else ExactError(s.forms, s.forms.p, s.initial.stage)
            for s in mixture.schemes
        ]

    def steps(self, windows: Sequence[Window], before: Level | None) -> Iterator[Level]:
        """The first window has step 0 too."""
        number, steps = (before.level + 1, before.steps) if before else (0, 0)
        for index in range(before is not None, len(windows[0].times)):
            with self._clock.phase("estimate"):
                level = together([self._part(*pair, index) for pair in enumerate(windows)])
                for each in {id(part): part for part in (level, *level.parts)}.values():
                    each.level, each.steps = number, steps + index
                systems = [window.system for window in windows]
                self.inspect(level, systems)
                self._add_masses(level, systems)
            if not level.is_inner_step:
                for place, (part, window) in enumerate(zip(level.parts, windows, strict=True)):
                    self._add_errors(place, part, window)
                add_costs(level, self._clock)
            summarise(level)
            level.seconds = self._clock.seconds
            yield level

    def inspect(self, level: Level, systems: Systems) -> None:
        """Add what a checkpoint does not hold."""
        time, values = level.time, [part.state.unbounded.values for part in level.parts]
        assert time is not None
        moments: list[Systems] = []

        def system_of(index: int) -> System:
            moments[:] = [self._marcher.moment(systems, time, *moments)]
            return self._mixture.frozen(moments[0], values)[index]

        for index, part in enumerate(level.parts):
            part.answers = self._answers[index].on_request(
                partial(system_of, index), part.state.solution, part.state.unbounded, part.storage
            )
            part.reach = self._mixture.schemes[index].data.reach
            part.is_output = time in (*self._time.outputs, self._time.end)
        level.finished = "end" if time == self._time.end else None

    def _part(self, species: int, window: Window, index: int) -> Level:
        name, system = self._mixture.names[species], window.system
        level = plain_level(system, self._domain, name, *window.fields(index), window.indicator)
        level.time, level.is_inner_step = float(window.times[index]), index < len(window.times) - 1
        level.time_step, level.storage = (
            float(window.times[1] - window.times[0]),
            window.storages[index],
        )
        level.iterations, level.newton_steps = window.iterations, window.newton_steps
        if not level.is_inner_step:
            grid = system.stage.grid.with_fields({**system.stage.grid.fields, **window.end_state})
            level.state = replace(level.state, grid=grid, marking=window.space.surplus)
        return level

    def _add_masses(self, level: Level, systems: Systems) -> None:
        assert level.time is not None
        self._marcher.set_time(level.time)
        systems = self._mixture.frozen(systems, [p.state.unbounded.values for p in level.parts])
        for index, (part, system) in enumerate(zip(level.parts, systems, strict=True)):
            part.mass = self._marcher.transfer.mass(index, system, part.state.solution.values)

    def _add_errors(self, species: int, level: Level, window: Window) -> None:
        space, exact = window.space, self._errors[species]
        level.l2_norm, level.time_error = space.norm, window.time_error
        level.space_error = space.relative * space.norm
        apart = math.hypot(level.space_error, level.time_error) / (space.norm or 1)
        level.l2_estimate = max(window.both, _LEAST_OF_BOTH * apart)
        level.coarse_cells = int(total(level.state.grid.comm, window.too_coarse))
        if exact and level.is_output:
            with self._clock.phase("errors"):
                stage, u = window.system.stage, level.state.solution.values
                error, size = (exact(stage, values)[0] for values in (u, np.zeros_like(u)))
                level.l2_error = error / (size or 1)
