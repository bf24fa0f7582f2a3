"""One Runge–Kutta step of one solution on one mesh. Every function here is collective."""

from typing import NamedTuple

import numpy as np

from hpc_asfem.advance.implicit import Implicit, Scales, Stage, quietly
from hpc_asfem.advance.newton import Aim
from hpc_asfem.advance.tableau import Tableau
from hpc_asfem.parallel import Array, reduce_array

# A stage is solved to this share of its guess's residual, and the estimate of its error to the
# second. The partition then changes no step, as their lengths are rounded by up to 9 %.
_RTOL, _FILTER_RTOL = 1e-7, 1e-6
# A guess follows the last step's rate for at most so many of its lengths. After a short pulse, a
# longer way would lead so far off that the solution is lost in rounding.
_FURTHEST = 10


class Step(NamedTuple):
    """One Runge–Kutta step of one solution. Arrays are (species, owned values)."""

    u: Array
    stage: Stage
    """The last stage, whose solution is the result."""
    gain: Array
    """The stage's amount less its past."""
    defect: Array
    """The embedded result's amount less this one's."""
    length: float
    stages: list[Stage]
    values: list[Array]
    """The solution at the start, and at each stage."""


class Stepper(Implicit):
    """Takes steps of one solution on one mesh."""

    #: The change of the last step over its length.
    rate: Array | float = 0.0
    _last_length = 0.0

    @quietly()
    def step(
        self, tableau: Tableau, u: Array, start: float, end: float, aim: Aim, scales: Scales
    ) -> Step:
        operator, length = self.operator, end - start
        shift, stages = 1 / (tableau.a[0, 0] * length), [u]
        amounts: list[Array] = []
        posed = []
        for index, (share, time) in enumerate(
            zip(tableau.c, tableau.times(start, end), strict=True)
        ):
            # The capacity's own change in time is no part of the equation.
            if operator.equations.model.matrices_vary:
                amounts = []
            amounts += [operator.amounts(each, time) for each in stages[len(amounts) :]]
            past = amounts[0] + _changes(tableau.history[index], amounts)
            ahead = min(share * length, _FURTHEST * self._last_length)
            change = _changes(tableau.predictor[index], stages) if index else ahead * self.rate
            posed.append(stage := Stage(time, shift, past))
            stages.append(self.solve(u + change, stage, _RTOL, aim, scales))
        amounts.append(operator.amounts(stages[-1], time))
        self.rate, self._last_length = (stages[-1] - u) / length, length
        defect = _changes(tableau.error, amounts)
        return Step(stages[-1], stage, amounts[-1] - past, defect, length, posed, stages)

    def storage(self, step: Step) -> Array:
        """∂m/∂t at the end, as a functional."""
        return self._rate_of(step.gain, step.stage)

    def defect(self, step: Step) -> Array:
        """The local error, as a load of the last stage."""
        return self._rate_of(step.defect, step.stage)

    def _rate_of(self, amounts: Array, stage: Stage) -> Array:
        return stage.shift * self.operator.as_functional(amounts, stage.time)

    @quietly()
    def local_error(self, step: Step, scales: Scales) -> float:
        """Estimate the local error of the worst species, relative to its size.

        A species that has had no size yet does not count.
        The stage's matrix filters the estimate, as the embedded scheme does not damp stiff parts.
        An error in a thin layer counts by its integral, which is all that a front or diffusion
        keeps of it.
        """
        error, defect = np.zeros_like(step.u), self.defect(step)
        for group in self.operator.equations.groups:
            if kept := self.jacobian_of(group):
                error[list(group)] = kept.solve(defect[list(group)], _FILTER_RTOL)
        both = np.array([error, step.u - scales.baselines[:, None]])
        errors, sizes = self.operator.sizes(
            both, units := np.where(scales.least > 0, scales.least, 1)
        )
        in_mean = reduce_array(self.comm, np.abs(error) @ self.operator.volumes)
        sizes = np.maximum(sizes, units)
        errors = np.minimum(errors, in_mean * np.maximum(scales.ranges / sizes, 1))
        return float(np.where(scales.least > 0, errors / sizes, 0).max())


def _changes(weights: Array, values: list[Array]) -> Array:
    """Σ_j weights[j] (values[j + 1] - values[0])."""
    changes = np.subtract(values, values[0])[1:].reshape(len(values) - 1, values[0].size)
    return np.asarray(weights[: len(changes)] @ changes).reshape(values[0].shape)
