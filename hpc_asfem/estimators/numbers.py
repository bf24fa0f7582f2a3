"""The errors of probes, integrals and fluxes. Every function here is collective.

Each is the number's difference between u⁺ and u, and in time between whole and half steps. That
may vanish by chance, so it has a cover: a share of the size that its parts would add up to with
random signs, or at a point a share of its root mean square in the cell.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.assembly.integral import Integral
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.calibration import (
    COVER_OF_POINTS,
    COVER_OF_PUMPS,
    COVER_OF_SUMS,
    LEAST_ERROR,
    NUMBER_SAFETY,
    RICHARDSON,
)
from hpc_asfem.estimators.walls import Sliver
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.probes import Located, locate, locate_all
from hpc_asfem.kernels.kernel import Cells
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.goal import GoalFunctional, GoalIntegrands
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U


class Comparison(NamedTuple):
    """The solutions whose differences give the errors of one species' numbers."""

    system: System
    state: State
    """It has all species, with u⁺ and in time the solution by half steps."""
    pollution: float

    @property
    def weights(self) -> Array:
        """The factors that turn the differences in space and in time into errors."""
        return np.array([self.pollution, RICHARDSON])

    @property
    def companions(self) -> list[Sequence[Field]]:
        """All species of u⁺ and, in time, of the solution by half steps."""
        state = self.state
        enriched = state.fields[ENRICHED]
        return [enriched, state.by_half_steps()] if TIME_ERROR in state.fields else [enriched]


class NumberErrors:
    """The errors of one species' probes, integrals, fluxes and wells."""

    def __init__(self, model: Model, enriched: Forms, index: int, answers: Answers) -> None:
        self._model, self._index, self._answers = model, index, answers
        self._scheme = scheme = model.schemes[index]
        degree = model.method.p
        in_time = {symbol: model.binder.symbol(degree) for symbol in model.symbols if model.span}
        self._symbols = {U: model.symbols, ENRICHED: model.enriched_symbols}
        self._symbols[TIME_ERROR] = list(in_time.values())

        def differences(of: Callable[..., dict[str, Any]], pieces: Any = None) -> Integral:
            """Compile an integral's change from u to u⁺, and that by the error in time."""
            better = of(model.enriched_symbols[index], enriched)
            # At a stiff wall the species' parts of the second are each huge, and cancel.
            integrands = {
                kind: [better[kind] - term, sum(derivative(term, *e) for e in in_time.items())]
                for kind, term in of(model.symbols[index], scheme.forms).items()
            }
            return scheme.numbers(integrands, 2 * degree + 2, pieces)

        self._fluxes = differences(lambda u, forms: {"boundary": sum(forms.outward_flux(u))})
        given = [each.integrands for each in scheme.integrals.values()]
        given += [scheme.goal] if scheme.goal and not scheme.has_saddle_adjoint else []
        element = simplex.lagrange(model.dim, degree + 1)
        #: An integral that cuts cells, and is the same at each step, keeps its vector by cell.
        self._kept = {
            each: GoalFunctional(each, element)
            for each in given
            if model.span and each.is_fixed and "cell" in each.subdivided
        }
        self._integrals = {
            each: differences(each.of, each.subdivided) for each in given if each not in self._kept
        }
        self._taken = {
            name: (
                differences(lambda u, _, loss=loss: {"cell": loss * u}),
                scheme.numbers({"cell": [loss]}, 0),
            )
            for name, loss in scheme.data.exchanges.losses.items()
        }
        self._slivers = {each: Sliver(scheme, each) for each in given}
        self._raise = simplex.interpolation(model.dim, degree, degree + 1)
        self._root = simplex.mass_root(model.dim, degree + 1)

    def of_goal(self, compared: Comparison, value: float) -> float:
        """Estimate the error, at the state's time, of a goal that no adjoint steers."""
        scheme, goal = self._scheme, self._scheme.bound_goal
        assert goal is not None
        if scheme.goal:
            return self._integral(scheme.goal, compared, value)
        if goal.goal.well is not None:
            error = self.wells(compared)[goal.goal.well]
        else:
            points = np.array([goal.goal.at])
            found = locate_all(compared.state.grid, "goal.at", points, scheme.data.reach)
            error = self.at(compared, points, found).item()
        weight = self._model.binder.function_of_time(goal.weight)
        return abs(weight(compared.system.snapshot.time)) * error

    def _cells(self, compared: Comparison, is_flux: bool) -> Cells:
        """Give the kernels all three solutions. Only a flux is that of the unbounded u."""
        state = compared.state
        values = {
            symbol: field.values
            for kind, symbols in self._symbols.items()
            for symbol, field in zip(symbols, state.fields.get(kind, ()), strict=False)
        }
        if not is_flux:
            values[self._model.symbols[self._index]] = state.of(self._index).solution.values
        return compared.system.snapshot.cells.including(values)

    def _of_sums(self, compared: Comparison, members: Array, parts: Array) -> Array:
        """Estimate the errors of some sums.

        Each row of `members` selects the entities of one sum, and `parts` has each entity's
        differences in space and in time.
        """
        sums, squares = reduce_array(self._model.comm, [members @ parts, members @ parts**2])
        covered = np.maximum(NUMBER_SAFETY * abs(sums), COVER_OF_SUMS * np.sqrt(squares))
        return covered @ compared.weights

    def fluxes(self, compared: Comparison, values: dict[str, float]) -> dict[str, float]:
        names, members = self._answers.tags(compared.state.grid)
        parts = self._fluxes.by_entity(
            "boundary", self._cells(compared, True), compared.system.regions
        )
        errors = zip(names, self._of_sums(compared, members, parts).tolist(), strict=True)
        return {name: max(error, LEAST_ERROR * abs(values[name])) for name, error in errors}

    def integrals(self, compared: Comparison, values: dict[str, float]) -> dict[str, float]:
        return {
            name: self._integral(each.integrands, compared, values[name])
            for name, each in self._scheme.integrals.items()
        }

    def _integral(self, of: GoalIntegrands, compared: Comparison, value: float) -> float:
        quadrature, cells = of.pieces(compared.system.snapshot), self._cells(compared, of.is_flux)
        if of in self._kept:
            vectors = self._kept[of].by_cell(compared.system.snapshot)
            differences = self._differences(compared, np.arange(len(vectors)))
            parts = np.einsum("ij,kij->ik", vectors, differences)
        else:
            pieces, integral = quadrature.pieces, self._integrals[of]
            parts = np.vstack([integral.by_entity(kind, cells, pieces) for kind in pieces])
            parts /= quadrature.divisor
        error = self._of_sums(compared, np.ones(len(parts)), parts)
        slivers = self._slivers[of](compared.system, compared.state.fields[U][self._index])
        error = error + total(self._model.comm, slivers)
        return float(error + max(quadrature.error, LEAST_ERROR) * abs(value))

    def wells(self, compared: Comparison) -> dict[str, float]:
        """Estimate the errors of `Balance.wells`."""
        found, points, regions = {}, compared.system.snapshot.wells, compared.system.regions
        for name, (differences, water) in self._taken.items():
            parts = differences.by_entity("cell", cells := self._cells(compared, True), regions)
            parts /= total(self._model.comm, water.local_sums(cells, regions)) or 1
            found[name] = float(self._of_sums(compared, np.ones(len(parts)), parts))
        if points and len(wells := self._scheme.data.wells):
            pumps = wells.at(compared.system.snapshot.time)[0] < 0
            covers = np.where(pumps, COVER_OF_PUMPS, COVER_OF_POINTS)
            found |= wells.of_observed(self._at(compared, points, covers))
        return found

    def at(self, compared: Comparison, points: Array, found: Located) -> Array:
        """Estimate the errors at points: NaN outside the mesh, and infinite on a point source."""
        errors = np.where(found.hits > 0, self._at(compared, WeightedPoints.at(found)), math.nan)
        if (interfaces := self._model.binder.interfaces).are_curved:
            # Beside a curved interface, a point has the value that belongs a little way off.
            grid, u = compared.state.grid, compared.state.fields[ENRICHED][self._index]
            there = locate(grid, interfaces.counterparts(grid, points, found))
            errors += NUMBER_SAFETY * np.nan_to_num(
                abs(there.values(grid, u) - found.values(grid, u))
            )
        sources, size = self._scheme.data.point_sources, compared.system.snapshot.diagonal
        return np.where(sources.coincide(points, size), math.inf, errors)

    def _differences(self, compared: Comparison, cells: Array) -> list[Array]:
        """Give u⁺ - u and the error in time on some cells, both in the basis of u⁺."""
        own = compared.state.of(self._index)
        in_space = own.fields[ENRICHED][0].values[cells] - own.solution.values[cells] @ self._raise
        return [in_space, *(e.values[cells] @ self._raise for e in own.fields.get(TIME_ERROR, ()))]

    def _at(
        self, compared: Comparison, found: WeightedPoints, covers: Any = COVER_OF_POINTS
    ) -> Array:
        own = compared.state.of(self._index)
        (enriched,), cells = own.fields[ENRICHED], found.cells
        differences = self._differences(compared, cells)
        basis = simplex.basis_at(simplex.lagrange(own.grid.dim, enriched.degree), found.weights)
        at_points: Array = np.einsum("ij,kij->ki", basis, differences)
        in_cells: Any = np.hypot.reduce(np.matmul(differences, self._root), 2)
        least = LEAST_ERROR * abs(enriched.values[cells]).max(axis=1)
        sums = reduce_array(own.grid.comm, list(map(found.sums, [least, *at_points, *in_cells])))
        means, sizes = np.split(sums[1:], 2)
        errors = np.maximum(NUMBER_SAFETY * abs(means), covers * sizes)
        return compared.weights[: len(errors)] @ errors + sums[0]
