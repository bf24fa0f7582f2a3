"""Pseudo-transient continuation: implicit Euler steps of growing length towards a steady state."""

from dataclasses import replace

import numpy as np

from hpc_asfem.advance.implicit import Implicit, Scales, Stage
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.operators.operator import Group
from hpc_asfem.parallel import Array, reduce_array, total

_STEPS_IN_ONE = 10
_FEWEST_IN_ALL, _MOST_IN_ALL, _WORK = 150, 3000, 2e7  # Newton's steps; and those times unknowns.
_QUICK = 4.0
_BETWEEN_TRIES = 10  # Each time that the step has grown so much, the steady problem is tried.
_COLLAPSE = 1e9  # A step that has shrunk so much has met a solution that runs away.


def continued(solver: Implicit, group: Group, u: Array, aim: Aim, scales: Scales) -> Array | None:
    """The group's steady rows, or None. Collective."""
    operator, rows, u = solver.operator, list(group), u.copy()
    aim, steps = replace(aim, most_steps=_STEPS_IN_ONE), 0

    def attempt(stage: Stage) -> Array | None:
        nonlocal steps
        solver.newton_steps = 0
        try:
            return solver.solve_group(group, u, stage, None, aim, scales)
        except NoSolution as error:
            solver.newton_steps = error.steps
            solver.release(group)
            return None
        finally:
            steps += max(solver.newton_steps, 1)

    # At first, a step changes u by about a third.
    sizes = operator.sizes(u[rows], np.ones(len(rows)))
    sums = reduce_array(solver.comm, np.abs(operator.residual(group, u, *Stage()).vector).sum(1))
    volume = total(solver.comm, operator.systems(None)[0].snapshot.volumes)
    shift = least = 3 * float((sums / volume / np.where(sizes > 0, sizes, 1)).max())
    next_try, growth = shift / _BETWEEN_TRIES, _QUICK
    budget = np.clip(_WORK / (len(rows) * operator.trial.size), _FEWEST_IN_ALL, _MOST_IN_ALL)
    while steps < budget and shift < _COLLAPSE * least:
        if (new := attempt(Stage(None, shift, operator.amounts(u.copy(), None)))) is None:
            shift, growth = _QUICK * shift, 1
            continue
        u[rows], shift = new, shift / (growth if solver.newton_steps <= 4 else 1.2)
        growth, least = min(1.5 * growth, _QUICK), min(least, shift)
        if shift < next_try:
            next_try = shift / _BETWEEN_TRIES
            if (new := attempt(Stage())) is not None:
                solver.newton_steps = steps
                return new
    return None
