"""Solves σ (m(u) - past) + F(u, t) = 0, one group of species after another.

That is a steady problem for σ = 0, and otherwise a stage in time or in pseudo-time. Arrays are
(species, owned values). Every function here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.advance import newton
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.model.blocks import Blocks
from hpc_asfem.operators.jacobian import Jacobian, SquareJacobian
from hpc_asfem.operators.minimiser import Minimiser
from hpc_asfem.operators.operator import Group, Operator
from hpc_asfem.parallel import Array, reduce_array, total

# In time, the minimiser's whole system is factorised up to this many unknowns, in 1D and 2D on a
# few ranks, as the factors then serve many stages.
_FACTORISED_UP_TO, _FEW_RANKS = 30_000, 8
# A residual below this share of the diagonal's terms is what rounding leaves.
_ROUNDING = 1e-13
# Newton's corrections are solved to this residual. The iterates then depend on the partition by
# only this share of their own error.
_NEWTON_RTOL = 1e-5
# An adjoint is solved further, as it starts from zero and its tail may be where the data are.
_ADJOINT_RTOL = 1e-9
# Newton's errors are relative to no less than these shares of a species' typical value and of its
# baseline. With the least tolerance, that stays above rounding.
_NEGLIGIBLE, _VISIBLE = 1e-8, 1e-4


class Stage(NamedTuple):
    """The equation to solve. By default it is the steady one."""

    time: float | None = None
    shift: float = 0.0
    past: Array | None = None


class Counts(NamedTuple):
    """What a solve has taken: the most of any group, but for the sum of the inner iterations."""

    iterations: int = 0
    inner_iterations: int = 0
    newton_steps: int = 0


@dataclass(frozen=True)
class Scales:
    """A species' errors are relative to its distance from a baseline, or to its least size."""

    baselines: Array
    least: Array
    ranges: Array

    @classmethod
    def none(cls, count: int) -> "Scales":
        """The scales of so many species whose sizes are not known."""
        return cls(*np.zeros((3, count)))


#: Values that overflow are found by the checks on residuals and Jacobians.
quietly = partial(np.errstate, invalid="ignore", over="ignore")


@quietly()
def jacobian(
    operator: Operator, group: Group, u: Array, stage: Stage, sizes: Array, take: bool = False
) -> Jacobian:
    """Linearise a group at u. The caller closes the result, which may `take` the matrices."""
    equations, model = operator.equations, operator.equations.model
    direct = model.schemes[0].solver.name == "direct" and not equations.is_enriched
    if equations.minimises:
        is_small = len(group) * operator.trial.size <= _FACTORISED_UP_TO
        direct |= bool(model.span and is_small and model.dim < 3 and model.comm.size <= _FEW_RANKS)
        return Minimiser(operator, group, u, *stage[:2], sizes, direct=direct, take=take)
    derivatives = operator.derivatives(group, u, stage.time, stage.shift, take)
    regime = None if direct else equations.regime(group)
    return SquareJacobian(operator, derivatives, sizes, group, regime)


class Implicit(Owner):
    """Solves stages on one mesh, and keeps their Jacobians for as long as they serve."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.comm)
        self.operator, self._equations = operator, operator.equations
        self._jacobians: dict[Any, Jacobian] = {}
        self._kept_for = Stage()
        self.iterations = self.inner_iterations = self.newton_steps = 0

    @property
    def counts(self) -> Counts:
        return Counts(self.iterations, self.inner_iterations, self.newton_steps)

    def close(self) -> None:
        while self._jacobians:
            self._jacobians.popitem()[1].close()

    def _key(self, group: Group) -> Any:
        """Linear species that are alike have one key, and so share their factors."""
        equations = self._equations
        shares = len(group) == 1 and group in equations.linear_groups and not equations.minimises
        return equations.species[group[0]].factors_key if shares else group

    def jacobian_of(self, group: Group) -> Jacobian | None:
        return self._jacobians.get(self._key(group))

    def minimiser(self, group: Group, u: Array, stage: Stage) -> Minimiser:
        """Return the minimiser of the last solve, or a new one if the guess needed no solve."""
        if (found := self.jacobian_of(group)) is None:
            found = self.linearise(group, u, stage)
            found.solve(-self.operator.residual(group, u, *stage).vector, None)
        assert isinstance(found, Minimiser)
        return found

    def release(self, group: Group, later: Sequence[Group] = ()) -> None:
        """Free a group's Jacobian, unless one of the `later` groups has the same."""
        if (key := self._key(group)) in self._jacobians.keys() - set(map(self._key, later)):
            self._jacobians.pop(key).close()

    def linearise(self, group: Group, u: Array, stage: Stage, least: Any = 0.0) -> Jacobian:
        """Make a group's Jacobian anew. Each species is scaled by its size, or by its `least`."""
        model, sizes = self._equations.model, np.ones(1)
        if model.is_coupled:
            units = _typical_sizes(model, group)
            sizes = self.operator.sizes(u[list(group)], units)
            for index, size in zip(group, sizes, strict=True):
                model.unknowns.grow_typical(model.schemes[index].data.name, size)
            least = np.maximum(least, _NEGLIGIBLE * units)
            sizes = np.where(sizes > 0, np.maximum(sizes, least), sizes.max() or 1)
        self.release(group)
        take = not model.span and not model.is_coupled
        found = jacobian(self.operator, group, u, stage, sizes, take)
        self._jacobians[self._key(group)] = found
        return found

    def correction(self, jacobian: Jacobian, residual: Array, rtol: float | None) -> Array:
        """Solve for a correction. The user's `solver.rtol` holds for u, in place of `rtol`."""
        given = (
            None if self._equations.is_enriched else self._equations.model.schemes[0].solver.rtol
        )
        return jacobian.solve(-residual, given or rtol)

    def _drop_jacobians_unless_for(self, stage: Stage) -> None:
        time, shift, _ = self._kept_for
        has_moved = self._equations.model.matrices_vary and stage.time != time
        # Steps that are meant to be equal differ by the rounding of their ends.
        if has_moved or abs(stage.shift - shift) > 1e-9 * shift:
            self.close()
            self._kept_for = stage._replace(past=None)

    def solve(
        self, guess: Array, stage: Stage, rtol: float | None, aim: newton.Aim, scales: Scales
    ) -> Array:
        """Solve for all species. `rtol` is for the linear equations, and `aim` for the others."""
        u = guess.copy()
        self.iterations = self.inner_iterations = self.newton_steps = 0
        for group in self._equations.groups:
            u[list(group)] = self.solve_group(group, u, stage, rtol, aim, scales)
        return u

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
        if group in self._equations.linear_groups:
            solution = self.solve_linear(group, u, stage, rtol, scales.least.take(group))
        else:
            self._drop_jacobians_unless_for(stage)
            solution, steps = newton.solve(
                _Group(self, group, u, stage, scales), u[list(group)], aim
            )
            self.newton_steps = max(self.newton_steps, steps)
        if found := self.jacobian_of(group):
            self.iterations = max(self.iterations, found.iterations[0])
            self.inner_iterations += found.iterations[1]
        return solution

    def solve_linear(
        self, group: Group, u: Array, stage: Stage, rtol: float | None, least: Any = 0.0
    ) -> Array:
        """Solve for the rows of a linear group, by one step of Newton's method."""
        self._drop_jacobians_unless_for(stage)
        residual = self.operator.residual(group, u, *stage).vector
        if total(self.comm, ~np.isfinite(residual)):
            self.operator.report_bad_load(group, u, stage.time)
        kept = self.jacobian_of(group) or self.linearise(group, u, stage, least)
        return u[list(group)] + self.correction(kept, residual, rtol)

    def solve_for(self, load: Array, group: Group, u: Array, stage: Stage, rtol: float) -> Array:
        """Solve with the matrix of a linear group. `u` only gives the sizes of its species."""
        self._drop_jacobians_unless_for(stage)
        kept = self.jacobian_of(group) or self.linearise(group, u, stage)
        solution = self.correction(kept, -load, rtol)
        self.iterations, self.inner_iterations = kept.iterations
        return solution

    @quietly()
    def solve_transposed(self, load: Array, u: Array, stage: Stage, least: Array) -> Array:
        """Solve with the transpose of σ m′ + F′ at u, which gives the adjoint of the stage."""
        self._drop_jacobians_unless_for(stage)
        z, load = np.zeros_like(load), load.copy()
        for group in reversed(self._equations.groups):
            rows, kept = list(group), self.jacobian_of(group)
            if kept is None or group not in self._equations.linear_groups:
                kept = self.linearise(group, u, stage, least.take(group))
            assert isinstance(kept, SquareJacobian)
            z[rows] = kept.solve_transposed(load[rows], _ADJOINT_RTOL)
            load -= self.operator.coupling_transposed(group, z, u, stage.time, stage.shift)
        return z


def _typical_sizes(model: Blocks, group: Group) -> Array:
    return np.array([model.unknowns.size(model.schemes[index].data.name) for index in group])


class _Group:
    """The `newton.Equations` of some species that depend on each other."""

    def __init__(
        self, solver: Implicit, group: Group, u: Array, stage: Stage, scales: Scales
    ) -> None:
        self._solver, self._operator = solver, solver.operator
        self._group, self._stage, self._everyone = group, stage, u
        self._baselines = scales.baselines.take(group)[:, None]
        self._units = _typical_sizes(solver.operator.equations.model, group)
        self._least = np.maximum(scales.least.take(group), _NEGLIGIBLE * self._units)
        self._least_scales = np.maximum(self._least, _VISIBLE * abs(self._baselines[:, 0])).tolist()

    @property
    def has_jacobian(self) -> bool:
        return self._solver.jacobian_of(self._group) is not None

    def _with_the_rest(self, u: Array) -> Array:
        if len(u) == len(self._everyone):
            return u
        everyone = self._everyone.copy()
        everyone[list(self._group)] = u
        return everyone

    def measure(self, u: Array, change: Array) -> tuple[newton.Sizes, newton.Sizes]:
        both = np.array([change, u - self._baselines])
        sizes, offsets = self._operator.sizes(both, self._units).tolist()
        return sizes, list(map(max, offsets, sizes, self._least_scales))

    def residual(self, u: Array) -> newton.Residual:
        operator, kept = self._operator, self._solver.jacobian_of(self._group)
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
        self._solver.linearise(self._group, self._with_the_rest(u), self._stage, self._least)

    def correction(self, residual: Array) -> Array:
        if (kept := self._solver.jacobian_of(self._group)) is None:
            raise newton.NoSolution("there was no Jacobian.")
        # The minimiser's residual does not vanish, so it must be solved for twice the digits.
        rtol = _NEWTON_RTOL**2 if self._operator.equations.minimises else _NEWTON_RTOL
        return self._solver.correction(kept, residual, rtol)
