"""The adjoint's way back through a run on one mesh. Every function here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from hpc_asfem.adapt.search import FORWARD_SLOTS, Search
from hpc_asfem.adapt.stepping import Stepping
from hpc_asfem.advance.adjoint import shares_of_the_past, step_back
from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.integrator import Integrator, Request
from hpc_asfem.advance.stepper import Step
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.estimators.sensitivities import Sensitivities, with_defects
from hpc_asfem.estimators.walls import Walls
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.events import just_before
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import ENRICHED, State

_PREFIX = "(sweep "


@dataclass
class Memory:
    """The fields of a pass. A list of fields is by species."""

    states: list[list[Field]]
    """u⁺ at each of `Search.kept`."""
    gradient: list[Field]
    """The goal's gradient by u⁺ at `Search.cursor`."""
    indicator: Array
    too_coarse: Array
    walls: Array
    """The goal's error from curved walls, by cell."""

    def keep(self, search: Search, state: State) -> None:
        """Store a state on the way forward, if it is due.

        When the slots are full, every other state is dropped.
        """
        if (place := len(search.times) - 1) % search.stride:
            return
        search.kept.append(place)
        self.states.append(list(state.fields[ENRICHED]))
        if len(self.states) > FORWARD_SLOTS:
            search.kept, self.states = search.kept[::2], self.states[::2]
            search.stride *= 2

    def packed(self, grid: Grid) -> Grid:
        """The grid with these fields among its own, as a checkpoint holds them."""
        fields = [each for fields in (*self.states, self.gradient) for each in fields]
        by_cell = np.column_stack([self.indicator, self.too_coarse, self.walls])
        fields.append(Field(grid.with_ghosts(by_cell), 0, (3,)))
        named = {f"{_PREFIX}{place})": each for place, each in enumerate(fields)}
        return grid.with_fields({**grid.fields, **named})

    @classmethod
    def unpacked(cls, grid: Grid, search: Search, count: int) -> tuple["Memory", Grid]:
        """Take the stored states of `count` species out of a grid, and return both."""
        rest = {name: each for name, each in grid.fields.items() if not name.startswith(_PREFIX)}
        *fields, cells = (
            grid.fields[f"{_PREFIX}{i})"] for i in range(len(grid.fields) - len(rest))
        )
        ends = count * len(search.kept)
        states = [fields[first : first + count] for first in range(0, ends, count)]
        indicator, too_coarse, walls = cells.values[: grid.owned].T.copy()
        return cls(states, fields[ends:], indicator, too_coarse > 0, walls), grid.with_fields(rest)


class GoalAdjoint:
    """All that is compiled for the adjoint of a goal in time."""

    def __init__(self, stepping: Stepping) -> None:
        model, self.stepping = stepping.model, stepping
        assert stepping.accounts.goal is not None
        self.goal = stepping.accounts.goal
        self.sensitivities = None
        if model.binder.parameters:
            self.sensitivities = Sensitivities(model, stepping.scheme.enriched)
        self.walls = Walls(model)


class Sweep:
    """The way back through one pass, which recomputes the states that were not kept."""

    def __init__(
        self, adjoint: GoalAdjoint, integrator: Integrator, search: Search, memory: Memory
    ) -> None:
        self._adjoint, self._integrator, self._search = adjoint, integrator, search
        self.memory, self._stepper = memory, integrator.stepper(ENRICHED)
        self._operator, self._model = self._stepper.operator, adjoint.stepping.model

    def turn(self, end: State, time: float | None) -> float:
        """Start the adjoint at the end of the run, with the data of this time.

        Gives about the largest goal that a u of size one could have.
        """
        search, goal, operator = self._search, self._adjoint.goal, self._operator
        search.cursor, u = len(search.times) - 1, end.fields[ENRICHED]
        systems, count = operator.discrete.exactly_at(time), len(self._model.binder.parameters)
        search.slopes, *search.defects = np.zeros((4, count)).tolist()
        gradient = self._set_out(systems, u)
        duration = search.times[-1] - search.times[0] if goal.is_total else 1
        self.memory.walls += duration * self._adjoint.walls.in_goal(systems, u)
        return duration * total(operator.comm, np.abs(gradient))

    def _set_out(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        """Begin the way back from the last u⁺. Gives the gradient of the goal's value there."""
        goal, operator = self._adjoint.goal, self._operator
        gradient = goal.enriched.gradient(systems, u, operator.trial)
        if self._adjoint.sensitivities and not goal.is_total:
            self._add_to_sensitivities(1, partial(goal.enriched.by_parameters, systems), u)
        self.memory.gradient = operator.fields(gradient * (not goal.is_total))
        return gradient

    def step_back(self, request: Request) -> None:
        """Go one step back, or some forward towards it. An interruption changes nothing.

        With sensitivities a second way back follows by half steps, which shows their error in
        time. It starts one place beyond the end, so that it first goes forward to the end.
        """
        search, memory, operator = self._search, self.memory, self._operator
        assert search.cursor is not None
        while search.kept[-1] >= search.cursor:
            del search.kept[-1], memory.states[-1]
        u, first, self._stepper.rate = operator.owned(memory.states[-1]), search.kept[-1], 0.0
        if self._is_halved and first == 2 * (len(search.times) - 1):
            end, search.cursor = search.times[-1], first
            time = just_before(end, end - search.time_at(first - 1))
            self._set_out(operator.discrete.exactly_at(time), memory.states[-1])
            return
        last = search.cursor if first == search.cursor - 1 else search.next_to_keep()
        for start, end in pairwise(map(search.time_at, range(first, last + 1))):
            steps = self._integrator.repeated(u, start, end, request)
            u = steps[-1].u
        if last < search.cursor:
            search.kept.append(last)
            memory.states.append(operator.fields(u))
            return
        gradient, error = operator.owned(memory.gradient), 0.0
        for step in reversed(steps):
            gradient, more = self._back(
                step, gradient, request.scales, not first and step is steps[0]
            )
            error += more
        search.cursor, memory.gradient = first, operator.fields(gradient)
        if not self._is_halved:
            search.step_errors.append(error)
        if not first and (slopes := self._adjoint.sensitivities):
            initial = (self._adjoint.stepping.transfer, operator.grid, memory.states[0], gradient)
            search.slopes = (search.slopes + slopes.of_initial_state(*initial)).tolist()
            if not self._is_halved:
                search.whole_slopes, search.slopes = search.slopes, [0.0] * len(search.slopes)
                search.cursor = 2 * len(search.times) - 1

    @property
    def _is_halved(self) -> bool:
        """Whether this is the second way back, which only sums the sensitivities."""
        return self._search.whole_slopes is not None

    def _back(
        self, step: Step, gradient: Array, scales: Scales, is_first: bool
    ) -> tuple[Array, float]:
        """Carry the adjoint back over a step, and estimate the step's error in the goal."""
        goal, operator, error = self._adjoint.goal, self._operator, 0.0
        loads, weights = np.zeros((len(step.stages), *gradient.shape)), step.length * SDIRK4.a[-1]
        if goal.is_total:
            slopes = partial(goal.enriched.gradient, space=operator.trial)
            loads = weights[:, None, None] * goal.at_stages(slopes, operator, step)
        loads[-1] += gradient
        gradient, adjoints = step_back(self._stepper, step, list(loads), scales)
        if self._adjoint.sensitivities:
            for index, z in enumerate(adjoints):
                self._add_stage(self._adjoint.sensitivities, step, index, z)
        if self._is_halved:
            return gradient, error
        if goal.is_total:
            values = goal.at_stages(goal.enriched, operator, step)
            error = abs(step.length * (SDIRK4.a[-1] - SDIRK4.embedded) @ values)
        error += abs(total(operator.comm, adjoints[-1] * self._stepper.defect(step)))
        self._add_indicator(step, np.sum(adjoints, axis=0), is_first)
        return gradient, error

    def _add_stage(self, slopes: Sensitivities, step: Step, index: int, adjoint: Array) -> None:
        """Add what one stage contributes to the sensitivities."""
        operator, stage, u = self._operator, step.stages[index], step.values[index + 1]
        if (goal := self._adjoint.goal).is_total:
            of_goal = partial(goal.enriched.by_parameters, operator.discrete.exactly_at(stage.time))
            self._add_to_sensitivities(
                step.length * SDIRK4.a[-1, index], of_goal, operator.fields(u)
            )
        systems, z = operator.discrete.at(stage.time), operator.fields(adjoint)
        self._add_to_sensitivities(-1, partial(slopes.of_residual, systems), operator.fields(u), z)
        amounts: list[tuple[float, Any]] = [(1.0, u - stage.past)]
        if not operator.equations.are_amounts_linear:
            shares = (-share for share in shares_of_the_past(index))
            amounts = [(1.0, u), *zip(shares, step.values, strict=False)]
        of_amounts = partial(slopes.of_amounts, systems)
        for share, values in amounts if slopes.change_amounts else ():
            self._add_to_sensitivities(-stage.shift * share, of_amounts, operator.fields(values), z)

    def _add_to_sensitivities(
        self, factor: float, term: Callable[..., Array], *fields: Sequence[Field]
    ) -> None:
        """Add a multiple of a term in u⁺, or in u⁺ and the adjoint."""
        search = self._search
        if self._is_halved:
            search.slopes = (search.slopes + factor * term(*fields)).tolist()
            return
        rows = factor * with_defects(term, self._model.dim, *fields)
        search.slopes = (search.slopes + rows[0]).tolist()
        # A checkpoint of an older release has no defects.
        search.defects = (rows[1:] + (search.defects or 0)).tolist()

    def _add_indicator(self, step: Step, z: Array, is_first: bool) -> None:
        """Add a step's part of the indicator, from the adjoint's integral z over the step.

        The initial state counts as a change from zero.
        """
        operator, memory = self._operator, self.memory
        u, systems = operator.fields(step.u), operator.discrete.at(step.stage.time)
        changes = [step.u - step.values[0], *step.values[:1] * is_first]
        rates = [[rate.values for rate in operator.fields(each / step.length)] for each in changes]
        (indicator, *products), frozen, estimates = self._adjoint.stepping.weighted_residual(
            systems, u, rates, operator.fields(z)
        )
        memory.indicator += indicator
        memory.walls += self._adjoint.walls.in_equations(frozen, u, operator.fields(z))
        sums = reduce_array(operator.comm, np.sum(products, axis=1))
        self._search.products = (sums + self._search.products).tolist()
        memory.too_coarse |= np.any([each.too_coarse for each in estimates], axis=0)
