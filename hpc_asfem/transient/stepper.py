"""Steps on one mesh, by Alexander's L-stable two-stage scheme of second order.

Each stage is a steady solve with the storage over γ Δt added. Every function here is collective.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from hpc_asfem.assembly.integral import Regions
from hpc_asfem.coupling.equations import Equations
from hpc_asfem.coupling.jacobian import Jacobian
from hpc_asfem.coupling.newton import Aim
from hpc_asfem.coupling.solver import Solver
from hpc_asfem.errors import InputError
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, reduce_array, total

GAMMA = 1 - math.sqrt(0.5)
_RTOL = 1e-9  # Of a stage's change.


class Stepper(Solver):
    """Arrays are (species, owned nodes)."""

    def step(
        self, u: Array, length: float, moments: Iterable[Sequence[System]], aim: Aim
    ) -> tuple[Array, Array]:
        """u after the step, and the rates of storage then. `moments` are at γ of it and its end."""
        shift, moments, ahead = 1 / (GAMMA * length), iter(moments), (1 - GAMMA) / GAMMA
        self.set_moment(next(moments))
        before = self._stored(u)
        first = self.solve(u, _RTOL, aim, shift, before)
        self.set_moment(next(moments))
        if self.discrete.equations.vary_in_time:
            before = self._stored(u)
        past = before + ahead * (self._stored(first) - before)
        new = self.solve(u + ahead * (first - u), _RTOL, aim, shift, past)
        return new, shift * reduce_array(self.comm, (self._stored(new) - past).sum(axis=1))

    def _stored(self, u: Array) -> Array:
        discrete = self.discrete
        if any(each.stored for each in discrete.equations.species):
            discrete.set_values(range(len(u)), u)
        return np.array([discrete.stored(index, values) for index, values in enumerate(u)])

    def project(self, index: int, load: Any, cells: Any, regions: Regions) -> Array:
        """M⁻¹ of a compiled load, for one species. It keeps ∫ c u."""
        discrete = self.discrete
        equations: Equations = discrete.equations
        rhs = discrete.summed(load.chunks(cells, regions))
        if total(self.comm, ~np.isfinite(rhs)):
            raise InputError(
                "time.initial: it is not finite at the start. Look for a division by zero, as by t."
            )
        mass = discrete.entries(index, equations.species[index].mass)[:, None, None]
        with closing(Jacobian(discrete, mass, np.ones(1), None, equations.plan_of_mass)) as solver:
            return np.asarray(solver.solve(rhs[None], 1e-12)[0])
