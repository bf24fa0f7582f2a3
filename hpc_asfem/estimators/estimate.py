"""The errors of one species, and the cells that cause them. Every function here is collective."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_asfem.errors import RunError
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.energy import BoundaryMisfit, Clipping, ExplicitResidual
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.estimators.l2 import L2Estimate, L2Estimator
from hpc_asfem.estimators.limits import BoundsCheck
from hpc_asfem.estimators.saturation import EnrichedSolver
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.signs import Signs
from hpc_asfem.model.system import Solution, System
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import State


@dataclass
class Estimate:
    """Arrays are by owned cell."""

    squares: Array
    marking: Array
    too_coarse: Array
    """Whether a cell is much larger than a feature of the data in it."""
    figures: dict[str, Any] = field(default_factory=dict)
    """Attributes of the `Level`."""
    l2: L2Estimate | None = None
    richer: Field | None = None
    """A steady u⁺."""
    pollution: float = 1.0
    """A copy of `l2.pollution`, as a step that waits in a window drops its `l2`."""


class Estimator:
    def __init__(self, scheme: Discretisation) -> None:
        self.scheme, is_steady = scheme, scheme.data.is_steady
        self.l2, self.answers = L2Estimator(scheme), Answers(scheme)
        self.bounds = BoundsCheck(scheme)
        self.signs = Signs(scheme.data)
        self._explicit = ExplicitResidual(scheme) if is_steady and not scheme.minimises else None
        self._clipping = Clipping(scheme) if is_steady and scheme.method.given_bounds else None
        has_misfit = is_steady and scheme.minimises and scheme.method.is_guarded
        self._misfit = BoundaryMisfit(scheme) if has_misfit else None
        self._error: ExactError | None = None
        self._enriched: tuple[EnrichedSolver, ExactError | None] | None = None

    def compile_errors(self, system: System) -> None:
        """Compile the exact errors, which are relative to the exact solution in this system."""
        scheme, forms, snapshot = self.scheme, self.scheme.forms, system.snapshot
        if scheme.data.exact is not None:
            self._error = ExactError(forms, forms.p, snapshot)
        if scheme.method.saturation:
            error = self._error and ExactError(forms, forms.test_degree, snapshot)
            self._enriched = EnrichedSolver(scheme), error

    def too_coarse(self, system: System) -> Array:
        return np.asarray(system.too_coarse() & self.scheme.method.is_guarded)

    def energy(self, solution: Solution, state: State) -> Estimate:
        """Estimate the error of a steady solution in the method's own norm."""
        system, comm = solution.system, self.scheme.comm
        squares = self._explicit(solution) if self._explicit else solution.squares
        assert squares is not None
        if not math.isfinite(total(comm, squares)):
            raise RunError("the estimate is not finite. Choose units that make the data smaller.")
        if self._clipping:
            change = state.solution.values - state.unbounded.values
            squares = squares + self._clipping(system.snapshot, change)
        figures = {"goal": solution.goal, "goal_adjoint": solution.adjoint_goal}
        estimate = Estimate(squares, squares, self.too_coarse(system), figures)
        estimate.figures["residual_coefficients"] = solution.residual
        if self._misfit:
            on_boundary = self._misfit(solution)
            estimate.marking = squares + on_boundary
            estimate.figures["boundary_misfit"] = math.sqrt(total(comm, on_boundary))
        return estimate

    def measure(self, state: State, richer: Solution, baseline: float) -> L2Estimate:
        unbounded = state.unbounded.values if state.solution is not state.unbounded else None
        return self.l2(state.solution.values, richer, unbounded, baseline)

    def exact_errors(self, system: System, state: State) -> dict[str, Any]:
        found: dict[str, Any] = {}
        snapshot, u = system.snapshot, state.solution.values
        if self._error and state.time is not None:
            error, size = (self._error(snapshot, values)[0] for values in (u, np.zeros_like(u)))
            return {"l2_error": error / (size or 1)}
        if self._error:
            keys = ("l2_error", "energy_error", "energy_error_absolute")
            found = dict(zip(keys, self._error(snapshot, u), strict=True))
        if self._enriched:
            solver, error_of = self._enriched
            enriched: Field = solver(system)
            found["enriched"] = enriched
            if error_of and found["energy_error_absolute"]:
                found["saturation"] = (
                    error_of(snapshot, enriched.values)[2] / found["energy_error_absolute"]
                )
        return found
