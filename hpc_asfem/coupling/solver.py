"""Solves for all species on one mesh, group after group. Every function here is collective."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from hpc_asfem.coupling import newton
from hpc_asfem.coupling.discrete import Discrete
from hpc_asfem.coupling.equations import Equations
from hpc_asfem.coupling.jacobian import Jacobian
from hpc_asfem.data.bad_load import report_bad_load
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.linalg.transport import TransportPlan
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, reduce_array, total

_FACTORISED_UP_TO = 300_000  # Unknowns, in 2D, where the factors then serve many steps.
_FEW_RANKS = 8
_NEGLIGIBLE = 1e-8  # Of a species' typical value.
_ROUNDING = 1e-13
_OUTGROWN = 10


class Solver(Owner):
    """Keeps factors for as long as they serve. Arrays are (species, owned nodes)."""

    def __init__(self, equations: Equations, systems: Sequence[System]) -> None:
        super().__init__(systems[0].stage.grid.comm)
        self.discrete, self._equations = Discrete(equations, systems), equations
        self._factors: dict[Any, Jacobian] = {}
        self._groups: dict[tuple[int, ...], _Group] = {}
        self._shift = 0.0
        self.iterations = self.inner_iterations = self.newton_steps = 0

    def set_moment(self, systems: Sequence[System]) -> None:
        if self.discrete.set_moment(systems):
            self._drop_factors()

    def _drop_factors(self) -> None:
        while self._factors:
            self._factors.popitem()[1].close()

    def close(self) -> None:
        self._drop_factors()
        super().close()

    def solve(
        self,
        guess: Array,
        rtol: float,
        aim: newton.Aim,
        shift: float = 0,
        past: Array | None = None,
    ) -> Array:
        """`rtol` is for the linear equations, and `aim` for the others."""
        equations, u = self._equations, guess.copy()
        if shift != self._shift:
            self.close()
            self._groups, self._shift = {}, shift
        known = 0 * guess if past is None else shift * past
        self.iterations = self.inner_iterations = self.newton_steps = 0
        for place, group in enumerate(equations.groups):
            rows, first = list(group), equations.species[group[0]]
            if len(group) == 1 and first.is_linear:
                u[rows] = self._solve_linear(group[0], u[rows], rtol, known[rows])
                later = [equations.species[g[0]].factors_key for g in equations.groups[place + 1 :]]
                if not shift and first.factors_key not in later:
                    self._factors.pop(first.factors_key).close()
            else:
                if group not in self._groups:
                    self._groups[group] = self.own(_Group(self.discrete, group, shift))
                part = self._groups[group]
                part.known = known[rows]
                u[rows], steps = newton.solve(part, u[rows], aim)
                self.newton_steps = max(self.newton_steps, steps)
                self._count(part.jacobian)
                if not shift:
                    part.close()
            self.discrete.set_values(group, u[rows])
        return u

    def _count(self, jacobian: Jacobian | None) -> None:
        outer, inner = jacobian.iterations if jacobian else (0, 0)
        self.iterations, self.inner_iterations = (
            max(self.iterations, outer),
            self.inner_iterations + inner,
        )

    def _solve_linear(self, index: int, guess: Array, rtol: float, known: Array) -> Array:
        discrete, equation = self.discrete, self._equations.species[index]
        if (load := discrete.loads.get(index)) is None:
            discrete.set_values([index], 0 * guess)
            load, _ = discrete.supply(index)
            if total(self.comm, ~np.isfinite(load)):
                system = discrete.frozen(index)
                with self._equations.mixture.speaking_of(index):
                    report_bad_load(equation.supply, system.stage, system.regions)
            if equation.uses <= {index}:
                discrete.loads[index] = load
        if equation.factors_key not in self._factors:
            entries = discrete.jacobian(index, index, self._shift)
            assert entries is not None
            plan = _plan(discrete, (index,), bool(self._shift) and not self._equations.vary_in_time)
            self._factors[equation.factors_key] = Jacobian(
                discrete, entries[:, None, None], np.ones(1), None, plan
            )
        factors = self._factors[equation.factors_key]
        u = factors.solve(load + known, equation.scheme.solver.rtol or rtol, guess)
        self._count(factors)
        return u


def _plan(discrete: Discrete, group: tuple[int, ...], is_kept: bool) -> TransportPlan | None:
    """None stands for a direct solver."""
    grid, equations = discrete.grid, discrete.equations
    is_small = (
        len(group) * discrete.space.size <= _FACTORISED_UP_TO and grid.comm.size <= _FEW_RANKS
    )
    is_direct = equations.species[0].scheme.solver.name == "direct"
    return None if is_direct or (is_kept and is_small and grid.dim == 2) else equations.plans[group]


class _Group(Owner):
    """The `newton.Equations` of the species that depend on each other."""

    def __init__(self, discrete: Discrete, members: tuple[int, ...], shift: float) -> None:
        super().__init__(discrete.grid.comm)
        self._discrete, self._members, self._shift = discrete, members, shift
        self._mixture = discrete.equations.mixture
        self._names = [self._mixture.names[index] for index in members]
        self._volume = total(self.comm, discrete.volumes)
        self.jacobian: Jacobian | None = None
        self.inertia, self.has_jacobian = 0.0, False
        self.start = self.known = np.zeros(0)

    def volume(self) -> float:
        return self._volume

    def unknowns(self) -> int:
        return len(self._members) * self._discrete.space.size

    def sizes(self, u: Array) -> Array:
        scales = reduce_array(self.comm, np.abs(u).max(axis=1, initial=1e-300), MPI.MAX)
        squares = reduce_array(self.comm, (u / scales[:, None]) ** 2 @ self._discrete.volumes)
        return np.asarray(scales * np.sqrt(squares / self._volume))

    def least_sizes(self) -> Array:
        return _NEGLIGIBLE * np.array([self._mixture.unknowns.size(name) for name in self._names])

    def residual(self, u: Array) -> newton.Residual:
        discrete, vector, terms = self._discrete, np.empty_like(u), np.zeros(len(u))
        discrete.set_values(self._members, u)
        with np.errstate(invalid="ignore", over="ignore"):
            for row, index in enumerate(self._members):
                supply, terms[row] = discrete.supply(index)
                gain = (
                    self._shift * discrete.stored(index, u[row]) - self.known[row]
                    if self._shift
                    else 0
                )
                vector[row] = discrete.times(index, "operator", u[row]) + gain - supply
                terms[row] += np.abs(gain).sum()
            if self.inertia:
                vector += self.inertia * discrete.volumes * (u - self.start)
            noise = (
                _ROUNDING * (self.jacobian.diagonal * np.abs(u)).sum(axis=1)
                if self.jacobian
                else 0 * terms
            )
            sums, terms, noise = reduce_array(self.comm, [np.abs(vector).sum(axis=1), terms, noise])
            excess = np.maximum(sums - noise, 0) / np.where(terms > 0, terms, np.inf)
        return newton.Residual(vector, sums, float(excess.max()))

    def linearise(self, u: Array) -> None:
        discrete, members, unknowns = self._discrete, self._members, self._mixture.unknowns
        self.close()
        self.jacobian, self.has_jacobian = None, False
        discrete.set_values(members, u)
        sizes = self.sizes(u)
        for name, size in zip(self._names, sizes, strict=True):
            if size > _OUTGROWN * unknowns.size(name):
                unknowns.set_typical(name, size)
        entries = np.zeros((len(discrete.pattern.indices), len(members), len(members)))
        for row, column in np.ndindex(*entries.shape[1:]):
            block = discrete.jacobian(members[row], members[column], self._shift)
            entries[:, row, column] = 0 if block is None else block
        sizes = np.where(sizes > 0, np.maximum(sizes, self.least_sizes()), sizes.max() or 1)
        diagonal = self.inertia * discrete.volumes if self.inertia else None
        plan = _plan(discrete, members, is_kept=False)
        self.jacobian = self.own(Jacobian(discrete, entries, sizes / sizes.max(), diagonal, plan))
        self.has_jacobian = True

    def correction(self, residual: Array, rtol: float) -> Array:
        if self.jacobian is None:
            raise newton.NoSolution("there was no Jacobian.")
        return self.jacobian.solve(
            -residual, self._discrete.equations.species[0].scheme.solver.rtol or rtol
        )
