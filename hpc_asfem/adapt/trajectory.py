"""A whole linear run on one mesh, as one leg after another. Every function here is collective.

Its rows are the start and the end of each step.
"""

import copy
import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from hpc_asfem.adapt.leg import Aims, Leg
from hpc_asfem.adapt.progress import Effort, Plan
from hpc_asfem.adapt.stepping import Stepping
from hpc_asfem.advance.basis import Basis
from hpc_asfem.advance.controller import Controller
from hpc_asfem.advance.implicit import Stage
from hpc_asfem.advance.integrator import Integrator, Observer, Reached, StepControl
from hpc_asfem.advance.reduced import halved
from hpc_asfem.advance.stepper import Step
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.estimators.sizes import NEGLIGIBLE, Sizes
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.events import just_before
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U


class Trajectory:
    """The three solutions at all steps of a run, from the state at its start."""

    def __init__(
        self, stepping: Stepping, integrator: Integrator, start: State, sizes: Sizes, plan: Plan
    ) -> None:
        """The `efforts` begin as those of the plan, which stays as it is."""
        self._stepping, self._integrator, self.start = stepping, integrator, start
        forcings, units = stepping.forcings, np.maximum(sizes.largest, sizes.noise)
        self.units = np.where(units > 1e-150, units, 1)
        # The errors of the legs add up about as squares do.
        accuracy = plan.tightening * stepping.accuracy / math.sqrt(len(forcings))
        # An early leg cannot see the sizes to come, and must trust their forecast.
        least = np.maximum(sizes.noise, NEGLIGIBLE * units * (len(forcings) > 1))
        aims = Aims(accuracy, self.units, sizes.baselines, least)
        self.efforts = copy.deepcopy(plan.efforts)
        self.efforts += [Effort() for _ in forcings[len(self.efforts) :]]
        self._legs: list[Leg] = []
        state, rows = start, None
        for forcing, effort in zip(forcings, self.efforts, strict=False):
            stepping.time = forcing.start
            self._legs.append(leg := Leg(stepping, integrator, forcing, state, rows, aims, effort))
            state, rows = leg.state(len(leg.times) - 1), leg.yardstick.rows
        self.yardstick, self.times = leg.yardstick, leg.yardstick.rows.times
        #: The row at which each leg begins, and the last row.
        self._firsts = [0, *accumulate(len(each.times) - 1 for each in self._legs)]
        self.dofs, self.enriched_space = integrator.discrete.dofs, leg.enriched.basis.operator.trial

    def _within(self, row: int) -> tuple[Leg, int]:
        """Find the leg of the step that ends at a row, and the number of that row in it."""
        index = bisect_left(self._firsts, row) - 1
        return self._legs[index], row - self._firsts[index]

    def spread(self, count: int, last: int | None = None) -> list[int]:
        """Choose about so many rows up to the last, and the first row of each leg.

        They are spread evenly by number, and so are close where much happens.
        """
        last = last or len(self.times) - 1
        even = np.linspace(0, last, count + 1).round().astype(int).tolist()
        return sorted({*even, *(row for row in self._firsts if row < last)})

    def worst_rows(self) -> list[int]:
        """Find the row at which each curve that is asked for is likely to have its largest error.

        That of an integral is taken to go with its value, as the space of u⁺ has only the points.
        """
        gaps = np.vstack([leg.gaps_of_curves() for leg in self._legs])
        rows = 1 + np.argmax(gaps / self.yardstick.ranges_by_step, axis=0)
        comm = self._stepping.model.comm
        return list(comm.bcast(rows[self._stepping.curves.is_asked].tolist()))

    def state(self, row: int) -> State:
        if not row:
            return self.start
        leg, row = self._within(row)
        return leg.state(row)

    def enriched(self, row: int) -> list[Field]:
        if not row:
            return list(self.start.fields[ENRICHED])
        leg, row = self._within(row)
        return leg.enriched.basis.fields(leg.enriched.stages[row - 1, -1])

    def systems(self, row: int) -> list[System]:
        """Give the data at the end of a step."""
        start, end = self.times[row - 1 : row + 1]
        return self._integrator.discrete.exactly_at(just_before(end, end - start))

    def adjoint(
        self, load: Array, impulses: Array, count: int
    ) -> Iterator[tuple[int, int, list[Field]]]:
        """Solve for the adjoint of the sum over the rows of their `impulses` times `load`·u⁺.

        Yield about `count` pairs of rows, each with the adjoint's integral between them.
        """
        rows, carried = self.spread(count, int(np.flatnonzero(impulses).max())), 0 * load
        for leg, (first, last) in zip(
            self._legs[::-1], list(pairwise(self._firsts))[::-1], strict=True
        ):
            if first < rows[-1]:
                own = [row for row in rows if first <= row <= last]
                weights = np.zeros((last - first, 2))
                weights[:, 0], weights[-1, 1] = impulses[first + 1 : last + 1], 1
                loads = np.array([load * weights[:, 0].any(), carried])
                integrals, carried = leg.adjoint(loads, weights, [row - first for row in own])
                yield from zip(own, own[1:], integrals, strict=False)

    def reached(self, row: int, observer: Observer | None = None) -> Reached:
        """Give the step that ends at a row, as the integrator would."""
        leg, row = self._within(row)
        (basis, _, stages, *_), (start, end) = leg.own, leg.times[row - 1 : row + 1]
        shift, time = 1 / (SDIRK4.a[0, 0] * (end - start)), just_before(end, end - start)
        changes = stages[row - 1] - (stages[row - 2, -1] if row > 1 else basis.start)
        gain = basis.owned(changes[-1] - SDIRK4.history[-1, :-1] @ changes[:-1])
        storage = shift * basis.operator.as_functional(gain, time)
        net, gross = reduce_array(
            basis.operator.comm, [storage.sum(axis=1), abs(storage).sum(axis=1)]
        )
        kinds = {
            U: (basis, stages[row - 1 : row]),
            ENRICHED: (leg.enriched.basis, leg.enriched.stages[row - 1 : row]),
            TIME_ERROR: (basis, leg.halves[2 * row - 2 : 2 * row]),
        }
        observed = [
            observer(kind, own.operator, step)
            for kind, (own, coordinates) in kinds.items()
            if observer
            for step in self._steps(leg, own, coordinates, start, end)
        ]
        control, counts = StepControl(Controller(end - start)), self._integrator.stepper(U).counts
        return Reached(
            leg.state(row), start, end, time, control, counts, net, gross, observed, shift
        )

    def _steps(
        self, leg: Leg, basis: Basis, stages: Array, start: float, end: float
    ) -> Iterator[Step]:
        """Yield one or two steps with what an observer needs, which is their stages' values.

        While the data are constant, all that it sums is linear, and their mean stands for them all.
        """
        ends = [start, end] if len(stages) == 1 else halved([start, end])
        weights = np.vstack([leg.forcing.at_stages(*each) for each in pairwise(ends)])
        goal = self._stepping.accounts.goal
        if not (goal and goal.is_total) and not np.ptp(weights, axis=0).any():
            ends, stages = [start, end], (SDIRK4.a[-1] @ stages.mean(axis=0))[None, None]
        for (first, last), own in zip(pairwise(ends), stages, strict=True):
            posed, u = list(map(Stage, SDIRK4.times(first, last))), basis.owned(own)
            # No observer reads the value at the step's start, which comes first.
            values = [u[0], *np.broadcast_to(u, (len(posed), *u.shape[1:]))]
            yield Step(u[-1], posed[-1], np.zeros(0), np.zeros(0), last - first, posed, values)
