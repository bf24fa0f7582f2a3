"""Two ways to a steady state that Newton's method does not reach at once.

One narrows the ramps of switches step by step. The other is pseudo-transient continuation: implicit
Euler steps of growing length.
"""

import math
from dataclasses import replace

import numpy as np

from hpc_asfem.advance.implicit import Implicit, Scales, Stage
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.operators.operator import Group
from hpc_asfem.parallel import Array, reduce_array, total

# From a good guess Newton's method takes under five steps, so one attempt gets ten.
_STEPS_IN_ONE = 10
# A continuation may take 150 to 3,000 of Newton's steps, and as many as make 2e7 with the unknowns.
# That is some minutes on one core, after which a failure is the better answer.
_FEWEST_IN_ALL, _MOST_IN_ALL, _WORK = 150, 3000, 2e7
# The step in pseudo-time grows or shrinks by at most this factor at once, as steps in time do.
_QUICK = 4.0
# Each time that the step has grown so much, the steady problem is tried.
_BETWEEN_TRIES = 10
# A step that has shrunk so much has met a solution that runs away.
_COLLAPSE = 1e9
# A failure costs all the steps of an attempt, so ramps widen in few and large leaps. The widest is
# wider than the solution's range, even if it began as the narrowest.
_WIDER, _WIDEST = 30, 1e12
# The ratios of one width to the next. A ratio grows after each success; one that failures have
# brought down to the least has met a fold, which no narrowing passes.
_FIRST_RATIO, _LEAST_RATIO, _MOST_RATIO = 3.0, 1.05, 10.0


class _Attempts:
    """Short runs of Newton's method on one group, which count their steps."""

    def __init__(self, solver: Implicit, group: Group, aim: Aim, scales: Scales) -> None:
        self._solver, self._group, self._scales = solver, group, scales
        self._aim, self.steps = replace(aim, most_steps=_STEPS_IN_ONE), 0

    def __call__(self, u: Array, stage: Stage) -> Array | None:
        """Solve a stage for the group's rows, or give None. Collective."""
        solver = self._solver
        solver.newton_steps = 0
        try:
            return solver.solve_group(self._group, u, stage, None, self._aim, self._scales)
        except NoSolution as error:
            solver.newton_steps = error.steps
            solver.release(self._group)
            return None
        finally:
            self.steps += max(solver.newton_steps, 1)


def narrowed(solver: Implicit, group: Group, u: Array, aim: Aim, scales: Scales) -> Array | None:
    """The steady rows of a group with switches, or None. Collective.

    Newton's method leaps to and fro over a ramp that is narrow beside its corrections. So the ramps
    are widened until it converges, and then narrowed again. Each guess is extrapolated in the
    width, as that keeps on a ramp the points that are on it.
    """
    unknowns, rows, u = solver.operator.equations.model.unknowns, list(group), u.copy()
    attempt, guess, before = _Attempts(solver, group, aim, scales), u[rows], solver.newton_steps

    def solved(width: float, start: Array) -> Array | None:
        if attempt.steps:
            solver.release(group)
        u[rows] = start
        with unknowns.widened(width):
            return attempt(u, Stage())

    width = 1.0
    while (found := solved(width, guess)) is None:
        if (width := _WIDER * width) > _WIDEST:
            return None
    by_width, ratio = np.zeros_like(found), _FIRST_RATIO
    while width > 1:
        narrower = max(width / ratio, 1)
        if (new := solved(narrower, found + (narrower - width) * by_width)) is not None:
            by_width = (new - found) / (narrower - width)
            found, width, ratio = new, narrower, min(ratio**1.5, _MOST_RATIO)
        elif (ratio := math.sqrt(width / narrower)) < _LEAST_RATIO:
            return None
    solver.newton_steps = max(before, attempt.steps)
    return found


def continued(solver: Implicit, group: Group, u: Array, aim: Aim, scales: Scales) -> Array | None:
    """The group's steady rows by pseudo-transient continuation, or None. Collective."""
    operator, rows, u = solver.operator, list(group), u.copy()
    attempt = _Attempts(solver, group, aim, scales)

    # At first, a step changes u by about a third.
    sizes = operator.sizes(u[rows], np.ones(len(rows)))
    sums = reduce_array(solver.comm, np.abs(operator.residual(group, u, *Stage()).vector).sum(1))
    volume = total(solver.comm, operator.discrete.given[0].snapshot.volumes)
    shift = least = 3 * float((sums / volume / np.where(sizes > 0, sizes, 1)).max())
    next_try, growth = shift / _BETWEEN_TRIES, _QUICK
    budget = np.clip(_WORK / (len(rows) * operator.trial.size), _FEWEST_IN_ALL, _MOST_IN_ALL)
    while attempt.steps < budget and shift < _COLLAPSE * least:
        if (new := attempt(u, Stage(None, shift, operator.amounts(u.copy(), None)))) is None:
            shift, growth = _QUICK * shift, 1
            continue
        u[rows], shift = new, shift / (growth if solver.newton_steps <= 4 else 1.2)
        growth, least = min(1.5 * growth, _QUICK), min(least, shift)
        if shift < next_try:
            next_try = shift / _BETWEEN_TRIES
            if (new := attempt(u, Stage())) is not None:
                solver.newton_steps = attempt.steps
                return new
    return None
