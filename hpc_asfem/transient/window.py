"""Some equal steps on one mesh, with the errors that they leave. Collective throughout.

Three solutions go through time side by side: u; u⁺, of one degree more, whose distance from u is
the error in space; and one with about half the steps, whose distance gives the error in time.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.estimators.l2 import L2Estimate, L2Estimator
from hpc_asfem.estimators.richer import RicherSolver
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import Array, total
from hpc_asfem.transient.events import SAME_TIME
from hpc_asfem.transient.stepper import GAMMA, Equations, Stepper
from hpc_asfem.transient.transfer import RICHER, TIME_ERROR, Transfer, U

_IN_MATRICES = ("velocity", "reaction", "diffusion", "dispersion", "capacity", "transfer", "where")
_NO_DATA = ("equation.exact", "time.initial", "output.")
_WEIGHT_OF_END = 0.2
_FULL_ESTIMATES = 3  # In a window; the other steps take the quick indicator.


@dataclass
class Window:
    """Errors are absolute."""

    system: System
    """Its grid has the state at the start."""
    times: Array
    """Of the start and of each step's end."""
    solutions: list[Array]
    storages: list[float]
    end_state: dict[str, Field]
    space: L2Estimate
    """At the end."""
    both: float
    """The relative error at the end, of space and time together."""
    time_error: float
    mean_time_error: float
    mean_space_error: float
    largest_norm: float
    indicator: Array
    """The mean over the steps."""
    too_coarse: Array
    iterations: int


def _norm(system: System, field: Field) -> float:
    grid = system.stage.grid
    modes = field.values[: grid.owned] @ simplex.mass_root(grid.dim, field.degree)
    return math.sqrt(total(grid.comm, system.stage.volumes @ modes**2))


class Marcher:
    def __init__(self, scheme: Discretisation, span: float) -> None:
        """`span` is the size of the run's times."""
        self._scheme, self._just_before = scheme, SAME_TIME * span / 4
        timed = scheme.data.binder.timed
        #: The data that depend on the time, with their keys.
        self.timed = [(key, datum) for key, datum in timed if not key.startswith(_NO_DATA)]
        for key in (key for key, _ in timed if key.startswith("mesh.")):
            raise InputError(f"{key}: walls cannot move. Write it without t.")
        self.matrices_vary = any(
            set(key.split(".")[1:2]) & {*_IN_MATRICES} for key, _ in self.timed
        )
        richer = RicherSolver(scheme)
        forms = (scheme.forms, richer.forms)
        self._equations = [Equations(scheme, each, self.matrices_vary) for each in forms]
        self._l2 = L2Estimator(scheme, richer)
        self.transfer = Transfer(scheme, forms, self._equations)

    def set_time(self, time: float) -> None:
        """Give the data their values just before it, where a jump has not yet happened."""
        self._scheme.data.binder.set_time(time - self._just_before)

    def moment(self, system: System, time: float, known: System | None = None) -> System:
        """Set the time, and give the system for it unless that is `known`."""
        self.set_time(time)
        if known or not self.timed:
            return known or system
        stage = self._scheme.data.stage(system.stage.grid) if self.matrices_vary else system.stage
        return replace(system, stage=stage, regions=self._scheme.regions(stage))

    def resolution(self, system: System, grid: Grid) -> tuple[Array, float]:
        """The squared error of each owned cell in the state that a grid carries, and its norm."""
        better = grid.fields[RICHER]
        return self._l2.quick_indicator(system.stage.volumes, better.values), _norm(system, better)

    def norm(self, system: System, values: Array) -> float:
        """In L², of a function of u's space."""
        return _norm(system, Field(system.trial.on_cells([values]), system.degree))

    def rough_peak(self, system: System, times: Array) -> float:
        """About the largest norm that the data give u, from one step to each of these times."""
        u, peak = 0 * system.load[0], 0.0
        with closing(Stepper(self._equations[0], system)) as stepper:
            for start, end in itertools.pairwise(times):
                u, _ = stepper.step(u, end - start, self._moments(system, end, end - start, {}))
                peak = max(peak, self.norm(system, u))
        return peak

    def __call__(self, system: System, start: float, end: float, count: int) -> Window:
        fields, times = system.stage.grid.fields, np.linspace(start, end, count + 1)
        too_coarse, indicator = np.zeros(system.stage.grid.owned, bool), 0 * system.stage.volumes
        with ExitStack() as stack:
            own, richer = (
                stack.enter_context(closing(Stepper(e, system))) for e in self._equations
            )
            u, error = (system.nodes.owned_values(*fields[name][:2]) for name in (U, TIME_ERROR))
            better = richer.system.nodes.owned_values(*fields[RICHER][:2])
            solutions, storages, squares, largest_norm = [u], [0.0], [], 0.0
            length, every = (end - start) / count, math.ceil(count / _FULL_ESTIMATES)
            for index in range(1, count + 1):
                seen: dict[float, System] = {}
                u, storage = own.step(u, length, self._moments(system, times[index], length, seen))
                better, _ = richer.step(
                    better, length, self._moments(system, times[index], length, seen)
                )
                solutions.append(u)
                storages.append(storage)
                too_coarse |= seen[times[index]].too_coarse()
                reference = Solution(richer.system, better, 0, 0)
                surplus = self._l2.quick_indicator(system.stage.volumes, reference.on_cells)
                if (count - index) % every == 0:
                    space = self._l2(system.trial.on_cells([u]), reference)
                    surplus, largest_norm = space.surplus, max(largest_norm, space.norm)
                    squares.append((space.relative * space.norm) ** 2)
                indicator += (
                    surplus * (1 / count + _WEIGHT_OF_END * (index == count)) / (1 + _WEIGHT_OF_END)
                )
            error, mean_error = self._time_errors(own, system, solutions, error, times)
            self.set_time(end)
            on_cells = {
                U: Field(system.trial.on_cells([u]), system.degree),
                RICHER: Field(reference.on_cells, system.degree + 1),
                TIME_ERROR: Field(system.trial.on_cells([error]), system.degree),
            }
            corrected = better - richer.system.nodes.owned_values(*on_cells[TIME_ERROR][:2])
            both = self._l2(on_cells[U].values, Solution(richer.system, corrected, 0, 0)).relative
            return Window(
                system=system,
                times=times,
                solutions=solutions,
                storages=storages,
                end_state=on_cells,
                space=space,
                both=both,
                time_error=self.norm(system, error),
                mean_time_error=mean_error,
                mean_space_error=math.sqrt(np.mean(squares)),
                largest_norm=largest_norm,
                indicator=indicator,
                too_coarse=too_coarse,
                iterations=own.iterations,
            )

    def _moments(
        self, system: System, end: float, length: float, seen: dict[float, System]
    ) -> Iterator[System]:
        for time in (end - (1 - GAMMA) * length, end):
            yield seen.setdefault(time, self.moment(system, time, seen.get(time)))

    def _time_errors(
        self, stepper: Stepper, system: System, solutions: list[Array], error: Array, times: Array
    ) -> tuple[Array, float]:
        """By Richardson's rule: the error at the end, and the root mean square of its norm."""
        count = len(times) - 1
        others = (count + 1) // 2 if count > 1 else 2
        factor, length = (count / others) ** 2 - 1, (times[-1] - times[0]) / others
        u, squares = solutions[0] + factor * error, []
        for index, end in enumerate(np.linspace(times[0], times[-1], others + 1)[1:], 1):
            u, _ = stepper.step(u, length, self._moments(system, end, length, {}))
            if index * count % others == 0:
                error = (u - solutions[index * count // others]) / factor
                squares.append(self.norm(system, error) ** 2)
        # Just after a jump in the data, no step is short enough.
        weights = np.arange(1, len(squares) + 1.0) ** 2
        return error, math.sqrt(np.average(squares, weights=weights))
