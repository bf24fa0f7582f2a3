"""The discrete adjoint of a Runge–Kutta step. Every function here is collective."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.stepper import Step, Stepper
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.parallel import Array


def step_back(
    stepper: Stepper, step: Step, loads: Sequence[Array], scales: Scales
) -> tuple[Array, list[Array]]:
    """The goal's gradient by the step's start, and the adjoint of each stage.

    `loads` are its gradients by each stage's own values. A change δ of a stage's residual changes
    the goal by -z·δ.
    """
    operator, adjoints = stepper.operator, []
    gradients = [np.zeros_like(step.u), *(load.copy() for load in loads)]
    for index in reversed(range(len(step.stages))):
        stage, own = step.stages[index], step.values[index + 1]
        adjoints.append(
            z := stepper.solve_transposed(gradients[index + 1], own, stage, scales.least)
        )
        stored = None
        for place, share in enumerate(shares_of_the_past(index)):
            if stored is None or not operator.equations.are_amounts_linear:
                stored = operator.storage_transposed(z, step.values[place], stage.time)
            gradients[place] += stage.shift * share * stored
    return gradients[0], adjoints[::-1]


def shares_of_the_past(index: int) -> Iterator[float]:
    """Yield the weights of the step's start and of the earlier stages in a stage's `past`."""
    history = SDIRK4.history[index, :index]
    yield float(1 - history.sum())
    yield from history.tolist()
