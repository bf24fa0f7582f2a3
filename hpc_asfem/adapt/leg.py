"""A linear run over a time in which its matrices hold, by projection onto Krylov spaces.

One space serves u, and one u⁺. The solution by half steps leaves out the end of the first, so its
distance from u holds the errors of both the steps and the projection. Collective throughout.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from hpc_asfem.adapt.progress import Effort
from hpc_asfem.adapt.stepping import Stepping
from hpc_asfem.adapt.yardstick import Rows, Yardstick
from hpc_asfem.advance.basis import MOST_SOLVES, Basis
from hpc_asfem.advance.controller import Controller, rounded_step
from hpc_asfem.advance.forcing import Forcing
from hpc_asfem.advance.implicit import quietly
from hpc_asfem.advance.integrator import Integrator
from hpc_asfem.advance.reduced import Reduced, halved
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.advance.trace import FIRST_INSTANTS, Lines, Trace
from hpc_asfem.errors import RunError
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.events import joined
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U

# The steps may have this share of the accuracy in L².
_IN_NORM = 0.34
# They have less along a curve, where the errors in space and in time add up as they are.
_ON_CURVES = 0.17
# The projection may have this share of what the steps have, as it costs less to improve.
_OF_PROJECTION = 0.6
# At the outputs it has only this share of that, as its estimate would else swell the error figures.
_AT_OUTPUTS = 0.25
# The curves of u⁺ only give error figures, so their projection may be this much further off.
_OF_ENRICHED = 3
# Between outputs, and on the curves that nobody has asked for, errors count this much.
_IN_PASSING = 0.1
# The first tolerance of a single step is this share of the accuracy.
_LOCAL = 0.05
# A step's integral of a table may be off by this many tolerances, as that error is known exactly.
_OF_TABLES = 10
# A space is first tested on so many equal steps, until it is good enough to choose better ones in.
_EVEN_STEPS = 20
# A chain that does not serve grows by this factor, and by at least so many solves for each load.
_GROWTH, _MORE_SOLVES = 1.25, 8
# The least shift σ is this over the length of the leg, which suits both diffusion and drift.
_SHIFT = 36
# Fast changes, as after a jump, get chains whose shifts are larger by powers of this.
_RATIO = 16
# The solution by half steps leaves out this share of each chain.
_LEFT_OUT = 0.2
# Each length of step costs a dense inverse, which takes a third of a second at this size.
_MOST_COORDINATES = 1500
# The coordinates of all steps are kept, and so many take 80 MB for each solution.
_MOST_NUMBERS = 2e6


class Unsuited(Exception):
    """No small space holds the solution, so the run must take steps."""


class Aims(NamedTuple):
    """What all legs of a pass are solved for. Arrays are by species."""

    accuracy: float
    units: Array
    baselines: Array
    least: Array
    """The least size that errors are relative to."""


class Solution(NamedTuple):
    """One kind of solution in its space."""

    basis: Basis
    reduced: Reduced
    stages: Array
    """The coordinates, as an array of (steps, stages, coordinates)."""
    curves: Array
    """The matrix that takes coordinates to the curves, less their values for u = 0."""
    kept: Array
    """Orthonormal columns that span the space without the ends of its chains."""

    @property
    def rows(self) -> Array:
        """The coordinates at the start and after each step."""
        return np.vstack([self.basis.start, self.stages[:, -1]])


class Leg:
    """The three solutions at the ends of some steps, which are the `times` after the first."""

    @quietly()
    def __init__(
        self,
        stepping: Stepping,
        integrator: Integrator,
        forcing: Forcing,
        start: State,
        earlier: Rows | None,
        aims: Aims,
        effort: Effort,
    ) -> None:
        """The leg begins with the `effort` that an earlier mesh has needed, and adds to that."""
        self._stepping, self._integrator, self.forcing = stepping, integrator, forcing
        self._schedule, self._comm = stepping.schedule, stepping.model.comm
        self._start, self._earlier, self._aims, self._effort = start, earlier, aims, effort
        even = np.linspace(forcing.start, forcing.end, _EVEN_STEPS + 1)
        times = joined(self._schedule.stops, [even], stepping.span)
        self.times: list[float] = times[(forcing.start <= times) & (times <= forcing.end)].tolist()
        #: For u and for u⁺, the curves of each vector of the basis.
        self._known_curves: dict[str, list[Array]] = {U: [], ENRICHED: []}
        effort.own = effort.own or [3 * _MORE_SOLVES]
        self.own, self.halves = self._solved_with_steps()
        effort.enriched = list(map(max, zip_longest(effort.own, effort.enriched, fillvalue=0)))
        self.enriched = self._converged(ENRICHED, *self._begun(ENRICHED), effort.enriched)
        self.enriched.basis.release()

    def _begun(self, kind: str) -> tuple[Basis, Array]:
        """Begin a space with the state at the start and its residuals, and give the loads too."""
        solver, forcing, fields = self._integrator.stepper(kind), self.forcing, self._start.fields
        operator, everyone = solver.operator, solver.operator.everyone
        u = operator.owned(fields[kind])

        def loads_at(times: Sequence[float], u: Array) -> Array:
            return -np.array([operator.residual(everyone, u, t, 0, None).vector for t in times])

        loads, residuals = loads_at(forcing.times, 0 * u), loads_at(forcing.times, u)
        # If a load is not finite, the steps will say which datum is at fault.
        is_wrong = forcing.misses(loads, loads_at([forcing.witness], 0 * u)[0], self._comm)
        if is_wrong or total(self._comm, ~np.isfinite(residuals)):
            raise Unsuited
        error = operator.owned(fields[TIME_ERROR]) if kind == U else None
        return Basis(solver, forcing.times[0], u, residuals, self._aims.units, error), loads

    def _solved_with_steps(self) -> tuple[Solution, Array]:
        """Find a space for u and the steps that it needs. The stages by half steps come second."""
        (basis, loads), effort = self._begun(U), self._effort
        own = self._converged(U, basis, loads, effort.own)
        while (tolerance := effort.of_steps * _LOCAL * self._aims.accuracy) > 1e-13:
            self.times = self._comm.bcast(self._chosen_times(own, tolerance))
            if not self.times:
                break
            own = self._converged(U, basis, loads, effort.own, own.reduced)
            halves = own.reduced.march_within(own.kept, basis.start, halved(self.times))
            whole = own.reduced.march_within(own.kept, basis.start, self.times)
            excess = self._excess(U, own, whole[:, -1] - halves[1::2, -1]).max()
            if excess <= 1:
                if basis.error.any():  # The errors of earlier legs are carried on.
                    first = basis.start - basis.error
                    halves = own.reduced.march_within(own.kept, first, halved(self.times))
                basis.release()
                self._integrator.stepper(U).close()
                return own, halves
            effort.of_steps = rounded_step(effort.of_steps * max(0.5 / excess, 0.01))
        raise Unsuited

    def _converged(
        self,
        kind: str,
        basis: Basis,
        loads: Array,
        lengths: list[int],
        reduced: Reduced | None = None,
    ) -> Solution:
        """Grow the chains, and their `lengths`, until the end of each no longer matters."""
        self._extend(basis, lengths)
        while True:
            if reduced is None or len(reduced.mass) != len(basis.species):
                reduced = Reduced(basis.matrices(), basis.tested(loads), self.forcing.at_stages)
            stages, kept = reduced.march(basis.start, self.times), basis.without_the_last(_LEFT_OUT)
            solution = Solution(basis, reduced, stages, self._curves_of(kind, basis), kept)
            if kind == U:
                self.yardstick = self._measured(solution)
            errors = (stages - reduced.march_within(kept, basis.start, self.times))[:, -1]
            excess = self._excess(kind, solution, errors, _AT_OUTPUTS) / _OF_PROJECTION
            if excess.max() <= 1:
                return solution
            for power in self._comm.bcast(self._powers(errors, excess)):
                lengths += [0] * (power + 1 - len(lengths))
                lengths[power] += max(math.ceil((_GROWTH - 1) * lengths[power]), _MORE_SOLVES)
            solves = basis.solves
            self._extend(basis, lengths)
            if basis.solves == solves:
                raise Unsuited

    def _shift(self, power: int) -> float:
        return _SHIFT * _RATIO**power / (self.forcing.end - self.forcing.start)

    def _extend(self, basis: Basis, lengths: Sequence[int]) -> None:
        # The longest chain comes last, so that its factors are left for an adjoint.
        for power, length in sorted(enumerate(lengths), key=lambda each: each[1]):
            shift, wanted = self._shift(power), basis.width * length
            while wanted and basis.length(shift) < wanted and basis.solves < MOST_SOLVES:
                self._stepping.scheme.check_stop()
                try:
                    basis.extend(shift)
                except RunError:  # A step's matrix is better conditioned, or else it will say why.
                    raise Unsuited from None
        if len(basis.species) > _MOST_COORDINATES:
            raise Unsuited

    def _powers(self, errors: Array, excess: Array) -> set[int]:
        """Choose the chains to grow, by how fast the error changes in the steps that are worst."""
        changes = np.linalg.norm(np.diff(errors, axis=0, prepend=0 * errors[:1]), axis=1)
        sizes = np.linalg.norm(errors, axis=1)
        # An error that arises within one step asks for that step's own shift.
        shares = changes / (np.minimum(sizes, np.append(0, sizes[:-1])) + 1e-300)
        rates = np.minimum(shares, 1 / SDIRK4.a[0, 0]) / np.diff(self.times)
        powers = np.log(np.nan_to_num(rates / self._shift(0)).clip(1)) / math.log(_RATIO)
        return set(powers[excess >= max(0.3 * excess.max(), 1)].round().astype(int).tolist())

    def _curves_of(self, kind: str, basis: Basis) -> Array:
        """Evaluate the curves of the vectors that are new. Of u⁺, only points are looked at."""
        curves, known, at = (
            self._stepping.curves,
            self._known_curves[kind],
            self._integrator.discrete.exactly_at,
        )
        if kind == U and not known:
            zero = [each._replace(values=0 * each.values) for each in basis.vectors(0)]
            self._offsets = np.array([curves.values(at(t), zero) for t in self.forcing.times])
        systems = at(self.forcing.times[0])
        for vectors in map(basis.vectors, range(len(known), basis.places.max() + 1)):
            if kind == U:
                known.append(curves.values(systems, vectors) - self._offsets[0])
            else:
                known.append(curves.at_points(systems, vectors))
        is_own = np.equal.outer(basis.species, [each.species for each in curves.columns])
        return is_own * np.array(known)[basis.places]

    def _on_curves(self, own: Solution, y: Array, start: float, end: float) -> Array:
        """Give the curves' values at the end of a step."""
        return y @ own.curves + self.forcing.at_stages(start, end)[-1] @ self._offsets

    def _measured(self, own: Solution) -> Yardstick:
        basis, curves, aims = own.basis, self._stepping.curves, self._aims
        steps = zip(own.stages[:, -1], self.times, self.times[1:], strict=False)
        values = [self._on_curves(own, *step) for step in steps]
        # The initial state need not satisfy the equation, and so implies no fluxes.
        is_flux = [each.is_flux for each in curves.columns]
        first = np.where(is_flux, values[0], basis.start @ own.curves + self._offsets[0])
        sizes = basis.norms(own.rows - basis.uniform(aims.baselines))
        rows = Rows(self.times, sizes, np.array([first, *values]))
        rows = self._earlier.then(rows) if self._earlier else rows
        return Yardstick(rows, aims.least, self._schedule, curves)

    def _must_hold(self) -> Array:
        """Mark the steps at whose ends u must have the accuracy: the outputs, and the last."""
        return np.isin(self.times[1:], [*self._schedule.outputs, self.forcing.end])

    def _excess(self, kind: str, solution: Solution, errors: Array, at_outputs: float = 1) -> Array:
        """Give the largest ratio of an error to what is allowed, after each step."""
        sizes, ranges = self.yardstick.sizes, self.yardstick.ranges_by_step[-len(errors) :]
        in_passing = sizes.max(axis=0) / _IN_PASSING
        sizes = np.where(self._must_hold()[:, None], at_outputs * sizes[-len(errors) :], in_passing)
        # A flux may be infinite just after a jump.
        is_later = ~np.isin(self.times[:-1], self._schedule.stops)[:, None]
        weights = np.where(self._stepping.curves.is_asked, 1, _IN_PASSING * is_later)
        allowed = ranges * _ON_CURVES * (_OF_ENRICHED if kind == ENRICHED else 1)
        on_curves = weights * np.abs(errors @ solution.curves) / allowed
        ratios = np.hstack([solution.basis.norms(errors) / sizes / _IN_NORM, on_curves])
        worst = np.nan_to_num(ratios.max(axis=1), nan=np.inf) / self._aims.accuracy
        return np.asarray(self._comm.bcast(worst))

    def _chosen_times(self, own: Solution, tolerance: float) -> list[float]:
        """Take the longest steps that meet a local tolerance and follow the curves, if any do."""
        schedule, step, basis, stepping = (
            self._schedule,
            own.reduced.step,
            own.basis,
            self._stepping,
        )
        least = self.yardstick.sizes[1 - len(self.times) :][self._must_hold()].min(axis=0)
        lines = Lines(stepping.accuracy, self.yardstick.ranges, stepping.curves.is_asked)
        y, times, baselines = basis.start, self.times[:1], basis.uniform(self._aims.baselines)
        trace = Trace(times=times[:], values=[(y @ own.curves + self._offsets[0]).tolist()])
        controller = Controller(schedule.first_step)
        # The error of the first instants soon fades. If it does not, the tolerance falls.
        instants = FIRST_INSTANTS * tolerance / (_LOCAL * stepping.accuracy)
        while (time := times[-1]) < self.forcing.end:
            stops, length = schedule.around(time), min(controller.step, schedule.window)
            end = schedule.end(time, length, stops[1], _OF_TABLES * tolerance)
            middle = (time + end) / 2
            if not time < middle < end or len(times) * len(y) > _MOST_NUMBERS:
                return []
            whole, half = step(y, time, end)[-1], step(y, time, middle)[-1]
            error, size = basis.norms(whole - [step(half, middle, end)[-1], baselines])
            error *= time > stops[0] or end - time > instants * (stops[1] - stops[0])
            points = [
                self._on_curves(own, *each) for each in ((half, time, middle), (whole, time, end))
            ]
            bend = trace.excess(end, points, stops, lines)
            excess = np.max([bend, *error / np.maximum(size, least) / tolerance])
            if controller.accepts(end - time, float(excess), SDIRK4.order):
                y, trace = whole, trace.after(time, end, points, end == stops[1])
                times.append(end)
        return times

    def gaps_of_curves(self) -> Array:
        """Give the distance between the probes and the wells of u⁺ and of u, after each step."""
        own, enriched = (each.stages[:, -1] @ each.curves for each in (self.own, self.enriched))
        return np.abs(enriched - own)

    def state(self, row: int) -> State:
        """Give the three solutions after one or more steps."""
        own, basis = self.own.stages[row - 1, -1], self.own.basis
        fields = {
            U: basis.fields(own),
            ENRICHED: self.enriched.basis.fields(self.enriched.stages[row - 1, -1]),
            TIME_ERROR: basis.fields(own - self.halves[2 * row - 1, -1]),
        }
        return replace(self._start, time=self.times[row], fields=fields)

    @quietly()
    def adjoint(
        self, loads: Array, impulses: Array, rows: Sequence[int]
    ) -> tuple[Iterator[list[Field]], Array]:
        """Solve for the adjoint of the sum over the steps of their `impulses` times `loads`·u⁺.

        Give its integrals between some rows, and its load on the leg before. It only weights
        indicators, so its space has only the longest chain, and is not checked.
        """
        solver, time = self._integrator.stepper(ENRICHED), self.forcing.times[0]
        basis = Basis(solver, time, 0 * loads[0], loads, 1 / self._aims.units, is_adjoint=True)
        longest, power = max((length, i) for i, length in enumerate(self._effort.enriched))
        self._extend(basis, [0] * power + [math.ceil((1 - _LEFT_OUT) * longest)])
        # Time runs backwards, and each impulse is spread over its step.
        lengths, times = np.diff(self.times)[:, None], [-each for each in self.times]
        rates = dict(zip(times[1:], impulses / lengths, strict=True))
        reduced = Reduced(
            basis.matrices(),
            basis.tested(loads),
            lambda start, _: np.tile(rates[start], (len(SDIRK4.c), 1)),
        )
        stages = reduced.march(basis.start, times[::-1])[::-1]
        integrals = lengths * (SDIRK4.a[-1] @ stages)
        fields = (basis.fields(integrals[first:end].sum(axis=0)) for first, end in pairwise(rows))
        return fields, basis.operator.as_functional(basis.owned(stages[0, -1]), time)
