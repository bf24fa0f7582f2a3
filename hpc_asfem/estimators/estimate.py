"""The errors of one species, and the cells that cause them. Every function here is collective."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpc_asfem.errors import RunError
from hpc_asfem.estimators import energy
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.budget import Amounts
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.estimators.figures import Errors
from hpc_asfem.estimators.l2 import L2Estimate, L2Estimator
from hpc_asfem.estimators.limits import BoundsCheck
from hpc_asfem.estimators.line_errors import LineErrors
from hpc_asfem.estimators.numbers import NumberErrors
from hpc_asfem.estimators.saturation import ThetaSolver
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.model.signs import Signs
from hpc_asfem.model.system import Solution, System
from hpc_asfem.operators.equations import Equations
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import State


@dataclass
class Estimate:
    """What is known of one species' errors on one mesh. Arrays are by owned cell."""

    squares: Array
    """η_T², whose sum is the square of `errors.estimate`."""
    marking: Array
    """The squared indicator by which cells are marked."""
    too_coarse: Array
    """Whether a cell is much larger than a feature of the data in it."""
    errors: Errors = field(default_factory=Errors)
    residual: Array | None = None
    """The coefficients of the minimiser's ε."""
    theta: Field | None = None
    """θ_h, if the saturation is asked for."""
    l2: L2Estimate | None = None
    pollution: float = 1.0
    """A copy of `l2.pollution`, as a step that waits in a window drops its `l2`."""
    amounts: Amounts = field(default_factory=Amounts)


class Estimator:
    """All that is compiled to estimate the errors of one species."""

    def __init__(self, model: Model, enriched: Equations, index: int) -> None:
        self.scheme = scheme = model.schemes[index]
        self.l2, self.answers = L2Estimator(scheme), Answers(scheme)
        self.bounds, self.signs = BoundsCheck(scheme), Signs(scheme.data)
        self._explicit = self._clipping = self._misfit = None
        if scheme.data.is_steady:
            if not scheme.minimises:
                self._explicit = energy.explicit_residual(scheme)
            elif scheme.method.is_guarded:
                self._misfit = energy.boundary_misfit(scheme)
            if scheme.method.given_bounds:
                self._clipping = energy.squared_change(scheme)
        forms = enriched.species[index].forms
        self.numbers = NumberErrors(model, forms, index, self.answers)
        self.lines = LineErrors(model, forms, index, self.answers)
        self._theta = ThetaSolver(scheme) if scheme.method.saturation else None
        self._errors: list[ExactError] = []

    def compile_errors(self, system: System) -> None:
        """Compile the exact errors, which are relative to the exact solution in this system."""
        forms = self.scheme.forms
        if self.scheme.data.exact is not None:
            degrees = [forms.p, forms.test_degree] if self._theta else [forms.p]
            self._errors = [ExactError(forms, degree, system.snapshot) for degree in degrees]

    def too_coarse(self, system: System) -> Array:
        return system.too_coarse() & self.scheme.method.is_guarded

    def energy(self, solution: Solution, state: State) -> Estimate:
        """Estimate the error of a steady solution in the method's own norm."""
        system, comm, u = solution.system, self.scheme.comm, solution.on_cells
        squares = self._explicit(system, u) if self._explicit else solution.squares
        assert squares is not None
        if not math.isfinite(total(comm, squares)):
            raise RunError("the estimate is not finite. Choose units that make the data smaller.")
        if self._clipping:
            clipped = self._clipping(system, state.solution.values - u)
            squares = squares + energy.SHARE_OF_VALUES * clipped
        estimate = Estimate(squares, squares, self.too_coarse(system), residual=solution.residual)
        if self._misfit:
            on_boundary = self._misfit(system, u)
            estimate.marking = squares + on_boundary
            estimate.errors.boundary_misfit = math.sqrt(total(comm, on_boundary))
        return estimate

    def add_exact_errors(self, estimate: Estimate, system: System, state: State) -> None:
        """Add the true errors if the solution is known, and θ_h if that is asked for."""
        errors, snapshot, u = estimate.errors, system.snapshot, state.solution.values
        if self._theta:
            estimate.theta = self._theta(system)
        if not self._errors:
            return
        of_u, of_theta = self._errors[0], self._errors[-1]
        errors.l2_error, relative, absolute = of_u(snapshot, u)
        if state.time is not None:  # The exact solution's norm is that at the present time.
            errors.l2_error /= of_u(snapshot, np.zeros_like(u))[0] or 1
            return
        errors.energy_error, errors.energy_error_absolute = relative, absolute
        if estimate.theta and absolute:
            errors.saturation = of_theta(snapshot, estimate.theta.values)[2] / absolute
