"""M u' + A u = l on one mesh, by Alexander's L-stable two-stage scheme of second order.

Each stage is a steady solve with the matrix A + M / (γ Δt). Every function here is collective.
"""

import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.assembly.integral import Regions
from hpc_asfem.assembly.operators import SquareAssembler
from hpc_asfem.data.bad_load import report_bad_load
from hpc_asfem.errors import InputError
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.linalg.transport import TransportPlan
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.forms import Forms
from hpc_asfem.methods.system import System, lagrange_space
from hpc_asfem.parallel import Array, largest, total

GAMMA = 1 - math.sqrt(0.5)
_RTOL = 1e-9  # Of a stage's change.
_FACTORISED_UP_TO = 300_000  # Unknowns, in 2D, where the factors then serve many steps.


class Equations:
    """The compiled forms of one discretisation in space."""

    def __init__(self, scheme: Discretisation, forms: Forms, matrices_vary: bool) -> None:
        self.scheme, self.element, self.degree = scheme, forms.test_element, forms.test_degree
        self.matrices_vary = matrices_vary
        arguments = (scheme.comm, scheme.data.domain, forms, scheme.subdivided)
        self.operator, self.mass = (
            SquareAssembler(*arguments),
            SquareAssembler(*arguments, forms.mass),
        )
        self.load = scheme.integral(forms.load, [self.element], subdivided=True)
        self.plan = TransportPlan(scheme.data.dim, elliptic=False)


class Stepper(Owner):
    """Keeps matrices, factors and loads for as long as they are valid."""

    def __init__(self, equations: Equations, system: System) -> None:
        super().__init__(equations.scheme.comm)
        self._equations, degree = equations, equations.degree
        space = (
            system.trial if degree == system.degree else lagrange_space(system.stage.grid, degree)
        )
        self.system = replace(system, degree=degree, trial=space, test=space)
        self._parts, self._factors = self.own(Owner(self.comm)), self.own(Owner(self.comm))
        self._solver: SquareSolver | None = None
        self._moment: System | None = None
        self._matrices: list[Any] = []
        self._load, self._shift = np.empty(0), 0.0
        self.iterations = 0

    def step(self, u: Array, length: float, moments: Iterable[System]) -> tuple[Array, float]:
        """u after the step, and ∫ c ∂u/∂t then. `moments` gives the data at γ of it and its end."""
        shift, moments = 1 / (GAMMA * length), iter(moments)
        first = self._stage(next(moments), u, shift)
        known = u + (1 - GAMMA) / GAMMA * (first - u)
        new = self._stage(next(moments), known, shift)
        return new, shift * total(self.comm, self._times_mass(new - known))

    def _stage(self, moment: System, known: Array, shift: float) -> Array:
        equations = self._equations
        if moment is not self._moment:
            self._moment = moment
            self.system = replace(self.system, stage=moment.stage, regions=moment.regions)
            self._assemble_load()
            if equations.matrices_vary or not self._matrices:
                self._assemble_matrices()
        if self._solver is None or shift != self._shift:
            self._factors.close()
            matrix = self._matrices[0].copy()
            matrix.axpy(shift, self._matrices[1], PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self._solver, self._shift = self._factors.own(self._solver_of(matrix)), shift
        rhs = self._load + shift * self._times_mass(known)
        # In the tail of a pulse, the squares of the data underflow.
        size = largest(self.comm, np.abs(rhs))
        if size < 1e-280:
            return 0 * known
        (u,) = self._solver.solve([rhs / size], equations.scheme.solver.rtol or _RTOL, known / size)
        self.iterations = self._solver.iterations
        return np.asarray(u * size)

    def _solver_of(self, matrix: Any, once: bool = False) -> SquareSolver:
        equations, system = self._equations, self.system
        is_kept = not (once or equations.matrices_vary) and system.stage.grid.dim == 2
        is_direct = equations.scheme.solver.name == "direct"
        is_direct |= is_kept and system.trial.size <= _FACTORISED_UP_TO and self.comm.size <= 8
        plan = None if is_direct else equations.plan
        return SquareSolver(self.comm, {(0, 0): matrix}, plan, system.nodes)

    def _assemble_load(self) -> None:
        equations, system = self._equations, self.system
        (self._load,) = equations.scheme.assemble_load(
            equations.load, equations.element, system.stage, system.regions, system.trial
        )
        if total(self.comm, ~np.isfinite(self._load)):
            report_bad_load(equations.load, system.stage, system.regions)

    def _assemble_matrices(self) -> None:
        self._parts.close()
        self._solver = None
        self._matrices = [
            self._parts.own(assemble(self.system.layout)[0, 0])
            for assemble in (self._equations.operator, self._equations.mass)
        ]
        self._vectors = [self._parts.own(vector) for vector in self._matrices[1].createVecs()]

    def _times_mass(self, values: Array) -> Array:
        given, product = self._vectors
        given.array[:] = values
        self._matrices[1].mult(given, product)
        return np.array(product.array_r)

    def project(self, load: Any, cells: Any, regions: Regions) -> Array:
        """M⁻¹ of a compiled load. It keeps ∫ c u."""
        system = self.system
        (rhs,) = system.trial.assemble(load.chunks(cells, regions), system.stage.grid.dim + 1)
        if total(self.comm, ~np.isfinite(rhs)):
            raise InputError(
                "time.initial: it is not finite at the start. Look for a division by zero, as by t."
            )
        mass = self._equations.mass(system.layout)[0, 0]
        with closing(self._solver_of(mass, once=True)) as solver:
            return solver.solve([rhs], 1e-12)[0]
