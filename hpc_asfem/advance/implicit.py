"""Solves σ (m(u) - past) + F(u, t) = 0, group after group. Every function here is collective.

That is a steady problem for σ = 0, and otherwise a stage in time or in pseudo-time. Arrays are
(species, owned values).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.advance import newton
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.operators.jacobian import Jacobian, SquareJacobian
from hpc_asfem.operators.minimiser import Minimiser
from hpc_asfem.operators.operator import Group, Operator
from hpc_asfem.parallel import Array, reduce_array, total

_FACTORISED_UP_TO = 300_000  # Unknowns, in 2D, where the factors then serve many steps.
_FEW_RANKS = 8
_ROUNDING = 1e-13
# The iterates then depend on the partition by only this share of their own error.
_NEWTON_RTOL = 1e-5
_ADJOINT_RTOL = 1e-9  # It starts from zero, and its tail may be where the data are.
_NEGLIGIBLE = 1e-8  # Of a species' typical value.
_VISIBLE = 1e-4  # Of u. With Newton's least tolerance, that stays above rounding.


class Stage(NamedTuple):
    time: float | None = None
    shift: float = 0.0
    past: Array | None = None


@dataclass(frozen=True)
class Scales:
    """A species' errors are relative to its distance from a baseline, or to its least size."""

    baselines: Array
    least: Array
    ranges: Array


#: Values that overflow are found by the checks on residuals and Jacobians.
quietly = partial(np.errstate, invalid="ignore", over="ignore")


@quietly()
def jacobian(
    operator: Operator, group: Group, u: Array, stage: Stage, sizes: Array, take: bool = False
) -> Jacobian:
    """The caller closes it. With `take`, the operator keeps no matrices."""
    equations, time, shift = operator.equations, stage.time, stage.shift
    model, unknowns = equations.model, len(group) * operator.trial.size
    is_moderate = model.dim < 3 and unknowns <= _FACTORISED_UP_TO and model.comm.size <= _FEW_RANKS
    direct = model.schemes[0].solver.name == "direct"
    if equations.minimises:
        direct |= bool(model.span and is_moderate and 10 * unknowns <= _FACTORISED_UP_TO)
        return Minimiser(operator, group, u, time, shift, sizes, direct=direct, take=take)
    direct &= not equations.is_richer
    regime = None if direct else equations.regimes[group]
    return SquareJacobian(
        operator, operator.derivatives(group, u, time, shift, take), sizes, group, regime
    )


class Implicit(Owner):
    """Keeps Jacobians for as long as they serve."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.comm)
        self.operator, self._equations = operator, operator.equations
        self.jacobians: dict[Any, Jacobian] = {}
        self._kept_for = Stage()
        self.iterations = self.inner_iterations = self.newton_steps = 0

    def close(self) -> None:
        while self.jacobians:
            self.jacobians.popitem()[1].close()

    def key(self, group: Group) -> Any:
        """Linear species that are alike share their factors."""
        equations = self._equations
        shares = len(group) == 1 and group in equations.linear_groups and not equations.minimises
        return equations.species[group[0]].factors_key if shares else group

    def jacobian_of(self, group: Group) -> Jacobian | None:
        return self.jacobians.get(self.key(group))

    def minimiser(self, group: Group, u: Array, stage: Stage) -> Minimiser:
        """Return the minimiser of the last solve, or a new one if the guess needed no solve."""
        if (found := self.jacobian_of(group)) is None:
            found = self.linearise(group, u, stage, np.ones(len(group)))
            found.solve(-self.operator.residual(group, u, *stage).vector, None)
        assert isinstance(found, Minimiser)
        return found

    @property
    def counts(self) -> dict[str, int]:
        return {
            key: getattr(self, key) for key in ("iterations", "inner_iterations", "newton_steps")
        }

    def release(self, group: Group, later: list[Group] | None = None) -> None:
        """Free its Jacobian, unless one of the `later` groups has the same."""
        if (key := self.key(group)) in self.jacobians.keys() - set(map(self.key, later or ())):
            self.jacobians.pop(key).close()

    def linearise(self, group: Group, u: Array, stage: Stage, sizes: Array) -> Jacobian:
        model = self._equations.model
        self.release(group)
        take = not model.span and not model.is_coupled
        found = self.jacobians[self.key(group)] = jacobian(
            self.operator, group, u, stage, sizes, take
        )
        return found

    def solve(
        self, guess: Array, stage: Stage, rtol: float | None, aim: newton.Aim, scales: Scales
    ) -> Array:
        """`rtol` is for the linear equations, and `aim` for the others."""
        u = guess.copy()
        self.iterations = self.inner_iterations = self.newton_steps = 0
        for group in self._equations.groups:
            u[list(group)] = self.solve_group(group, u, stage, rtol, aim, scales)
        return u

    @quietly()
    def solve_transposed(self, load: Array, u: Array, stage: Stage, scales: Scales) -> Array:
        """Solve with the transpose of σ m′ + F′ at u, which gives the adjoint of the stage."""
        z, load = np.zeros_like(load), load.copy()
        for group in reversed(self._equations.groups):
            rows, equations = list(group), self._group(group, u, stage, scales)
            if not (equations.has_jacobian and group in self._equations.linear_groups):
                equations.linearise(u[rows])
            kept = self.jacobian_of(group)
            assert isinstance(kept, SquareJacobian)
            z[rows] = kept.solve_transposed(load[rows], _ADJOINT_RTOL)
            load -= self.operator.coupling_transposed(group, z, u, stage.time, stage.shift)
        return z

    def _group(self, group: Group, u: Array, stage: Stage, scales: Scales) -> "_Group":
        """Set up the equations of a group, and drop the Jacobians that do not suit the stage."""
        (time, shift, _), varies = self._kept_for, self._equations.model.matrices_vary
        # Steps that are meant to be equal differ by the rounding of their ends.
        if abs(stage.shift - shift) > 1e-9 * shift or (varies and stage.time != time):
            self.close()
            self._kept_for = stage._replace(past=None)
        return _Group(self, group, u, stage, scales)

    @quietly()
    def solve_group(
        self,
        group: Group,
        u: Array,
        stage: Stage,
        rtol: float | None,
        aim: newton.Aim,
        scales: Scales,
    ) -> Array:
        """Solve for the rows of one group.

        `u` holds their guess, and the solution of the groups before.
        """
        rows, equations = list(group), self._group(group, u, stage, scales)
        if group in self._equations.linear_groups:
            residual = self.operator.residual(group, u, *stage).vector
            if total(self.comm, ~np.isfinite(residual)):
                self.operator.report_bad_load(group, stage.time)
            if not equations.has_jacobian:
                equations.linearise(u[rows])
            solution = u[rows] + equations.correction(residual, rtol)
        else:
            solution, steps = newton.solve(equations, u[rows], aim)
            self.newton_steps = max(self.newton_steps, steps)
        outer, inner = found.iterations if (found := self.jacobian_of(group)) else (0, 0)
        self.iterations, self.inner_iterations = (
            max(self.iterations, outer),
            self.inner_iterations + inner,
        )
        return np.asarray(solution)


class _Group:
    """The `newton.Equations` of the species that depend on each other."""

    def __init__(
        self, solver: Implicit, group: Group, u: Array, stage: Stage, scales: Scales
    ) -> None:
        self._solver, self._group, self._stage, self._rows = solver, group, stage, list(group)
        self._operator, self._everyone, self._key = solver.operator, u, solver.key(group)
        self._model = model = solver.operator.equations.model
        self._baselines = scales.baselines.take(group)[:, None]
        self._units = np.array([model.unknowns.size(model.names[index]) for index in group])
        self._least = np.maximum(scales.least.take(group), _NEGLIGIBLE * self._units)
        self._least_scales = np.maximum(self._least, _VISIBLE * abs(self._baselines[:, 0])).tolist()

    @property
    def _jacobian(self) -> Jacobian | None:
        return self._solver.jacobians.get(self._key)

    @property
    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def _with_the_rest(self, u: Array) -> Array:
        if len(u) == len(self._everyone):
            return u
        everyone = self._everyone.copy()
        everyone[self._rows] = u
        return everyone

    def measure(self, u: Array, change: Array) -> tuple[newton.Sizes, newton.Sizes]:
        both = np.array([change, u - self._baselines])
        sizes, offsets = self._operator.sizes(both, self._units).tolist()
        return sizes, list(map(max, offsets, sizes, self._least_scales))

    def residual(self, u: Array) -> newton.Residual:
        operator, kept = self._operator, self._jacobian
        vector, terms = operator.residual(self._group, self._with_the_rest(u), *self._stage)
        # A species that is used up keeps the rounding errors of the size that it had.
        magnitudes = np.abs(u) + self._least[:, None]
        parts = [np.abs(vector), magnitudes * (kept.diagonal if kept else 0)]
        own = [np.add.reduce(part, axis=1) for part in parts]
        sums, noise, terms = reduce_array(operator.comm, [*own, terms]).tolist()
        excess = [
            (left - _ROUNDING * rounding) / size
            for left, rounding, size in zip(sums, noise, terms, strict=True)
            if size > 0 and not operator.equations.minimises  # Its residual does not vanish.
        ]
        return newton.Residual(vector, sums, max([0, *excess]))

    def linearise(self, u: Array) -> None:
        sizes = np.ones(1)
        if self._model.is_coupled:
            sizes = self._operator.sizes(u, self._units)
            for index, size in zip(self._group, sizes, strict=True):
                self._model.unknowns.grow_typical(self._model.names[index], size)
            sizes = np.where(sizes > 0, np.maximum(sizes, self._least), sizes.max() or 1)
        self._solver.linearise(self._group, self._with_the_rest(u), self._stage, sizes)

    def correction(self, residual: Array, rtol: float | None = 0) -> Array:
        """Solve for Newton's correction, by default only as accurately as the method needs."""
        if rtol == 0:  # The minimiser's residual does not vanish.
            rtol = _NEWTON_RTOL ** (1 + self._operator.equations.minimises)
        if (kept := self._jacobian) is None:
            raise newton.NoSolution("there was no Jacobian.")
        is_own = not self._operator.equations.is_richer
        return kept.solve(-residual, (is_own and self._model.schemes[0].solver.rtol) or rtol)
