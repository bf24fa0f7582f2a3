"""The curves of a run in time, which steps.csv has as columns. Every function here is collective.

Straight lines between the steps must follow all of them. Those that the user has asked for, which
are the probes, the wells and the integrals, must have the accuracy too.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hpc_asfem.assembly.spaces import Space
from hpc_asfem.estimators.budget import Amounts
from hpc_asfem.estimators.estimate import Estimator
from hpc_asfem.estimators.numbers import Comparison
from hpc_asfem.estimators.reports import Reports
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.probes import Located, locate_all
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import State, U

# A curve's range counts as at least this share of what the species' largest size would give it.
# Otherwise a probe that the plume never reaches would ask for an endless refinement.
_FLOOR = 0.05
# Where a curve is steep, it may be early or late by the accuracy times this share of the time since
# the last stop. Otherwise a shock that passes a probe would ask for an endless refinement.
_SHIFT = 0.1


class Column(NamedTuple):
    """What is known of a curve besides its values."""

    name: str
    key: tuple[str, str]
    """The kind of curve, and its name among those."""
    species: int
    is_asked: bool
    is_flux: bool
    unit: float
    """About the value that it has for u = 1."""


class Curves:
    """Evaluates the curves of all species, in the order of the `columns`."""

    def __init__(self, model: Model, estimators: Sequence[Estimator]) -> None:
        assert model.span is not None
        self._model, self._estimators = model, estimators
        self._probes = np.array(model.span.probes, float)
        self._duration = model.span.end - model.span.start
        self._located = WeakKeyDictionary[Any, Located]()

    @cached_property
    def columns(self) -> list[Column]:
        model, systems, columns = self._model, self._model.given_systems, []
        shape = systems[0].trial.cell_dofs.shape
        zeros, ones = (
            self._by_name(systems, [Field(np.full(shape, u), model.method.p)] * len(systems))
            for u in (0.0, 1.0)
        )
        for index, (zero, one) in enumerate(zip(zeros, ones, strict=True)):
            prefix = f"{model.names[index]}." * bool(model.problem.species)
            integrals = self._estimators[index].scheme.integrals
            mass = abs(one["mass", ""] - zero["mass", ""])
            for kind, name in one:
                is_flux = kind == "flux_" or (not kind and integrals[name].integrands.is_flux)
                unit = mass / self._duration if is_flux else mass if kind == "mass" else 1.0
                if not (kind or is_flux):
                    # A weight may add up to zero, so its magnitude counts.
                    unit = total(model.comm, abs(integrals[name].by_cell(systems[index].snapshot)))
                is_asked = kind not in ("flux_", "mass")
                key, unit = (kind, name), float(np.nan_to_num(unit))
                columns.append(Column(f"{prefix}{kind}{name}", key, index, is_asked, is_flux, unit))
        return columns

    @property
    def is_asked(self) -> Array:
        return np.array([each.is_asked for each in self.columns])

    def floors(self, sizes: Array) -> Array:
        """Give the least range of each curve, if the species have these largest sizes."""
        return (
            np.array([_FLOOR * each.unit * sizes[each.species] for each in self.columns]) + 1e-300
        )

    def _probes_on(self, grid: Grid) -> Located:
        if grid.mesh not in self._located:
            reach = self._model.schemes[0].data.reach
            self._located[grid.mesh] = locate_all(grid, "output.probes", self._probes, reach)
        return self._located[grid.mesh]

    def _by_name(
        self, systems: Sequence[System], u: Sequence[Field]
    ) -> list[dict[tuple[str, str], float]]:
        model, grid, found = self._model, systems[0].grid, []
        state, masses = State(grid, None, model.names, {U: u}), model.masses(systems, u)
        for index, system in enumerate(model.frozen(systems, u)):
            own = Reports(self._estimators[index], system, state.of(index), None, Amounts(), None)
            probes = self._probes_on(grid).values(grid, u[index]) if len(self._probes) else ()
            named = _named(probes, own.balance.wells, own.integrals)
            named |= {("flux_", tag): flux for tag, flux in own.balance.fluxes.items()}
            found.append(named | {("mass", ""): masses[index]})
        return found

    def values(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        return np.array([value for own in self._by_name(systems, u) for value in own.values()])

    def at_points(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        """Give the probes and the wells of a solution of any degree, and zero for other curves."""
        grid, found = systems[0].grid, []
        for system, estimator, own in zip(systems, self._estimators, u, strict=True):
            points, wells = system.snapshot.wells, estimator.scheme.data.wells
            probes = self._probes_on(grid).values(grid, own) if len(self._probes) else ()
            in_wells = wells.of_observed(points.means(grid, own)) if points and len(wells) else {}
            found.append(_named(probes, in_wells, {}))
        return self._in_order(found)

    def errors(
        self,
        systems: Sequence[System],
        state: State,
        pollutions: Sequence[float],
        fluxes: bool = False,
    ) -> Array:
        """Give the error figures of the asked curves and of any `fluxes`, and else zeros."""
        grid, found = state.grid, []
        for index, system in enumerate(self._model.frozen(systems, state.fields[U])):
            compared, estimator = (
                Comparison(system, state, pollutions[index]),
                self._estimators[index],
            )
            own = Reports(estimator, system, state.of(index), None, Amounts(), compared)
            probes: Any = ()
            if len(self._probes):
                probes = estimator.numbers.at(compared, self._probes, self._probes_on(grid))
            wells, errors = estimator.scheme.data.wells, own.well_errors or {}
            # u in a well that injects is nearly its datum, and has a singular layer round it.
            injecting = compress(wells.names, wells.at(system.snapshot.time)[0] > 0)
            errors = errors | dict.fromkeys(injecting, 0.0)
            found.append(_named(probes, errors, own.integral_errors or {}))
            if fluxes:
                errors = estimator.numbers.fluxes(compared, defaultdict(float))
                found[-1] |= {("flux_", tag): error for tag, error in errors.items()}
        # On a point source u is infinite, and no mesh would help.
        return np.nan_to_num(self._in_order(found), posinf=0)

    def _in_order(self, by_species: Sequence[dict[tuple[str, str], float]]) -> Array:
        return np.array([by_species[each.species].get(each.key, 0) for each in self.columns])

    def of_points(self, systems: Sequence[System], space: Space, weights: Array) -> Array:
        """Give a weighted sum of the probes and the wells as a functional of u⁺, by species."""
        grid, found = systems[0].grid, np.zeros((len(systems), space.blocks[0].owned))
        element = simplex.lagrange(grid.dim, self._model.method.p + 1)
        for index, (system, estimator) in enumerate(zip(systems, self._estimators, strict=True)):
            pairs = zip(self.columns, weights, strict=True)
            own = {each.key: weight for each, weight in pairs if each.species == index}
            kinds = {"well_": (system.snapshot.wells, estimator.scheme.data.wells.names)}
            if count := len(self._probes):
                kinds["probe_"] = (
                    WeightedPoints.at(self._probes_on(grid)),
                    list(map(str, range(count))),
                )
            for kind, (points, names) in kinds.items():
                if points and len(rates := np.array([own.get((kind, name), 0) for name in names])):
                    found[index] += space.assemble(points.vectors(element, rates), grid.dim + 1)[0]
        return found


def _named(
    probes: Any, wells: dict[str, float], integrals: dict[str, float]
) -> dict[tuple[str, str], float]:
    kinds: dict[str, dict[Any, float]] = {
        "probe_": dict(enumerate(probes)),
        "well_": wells,
        "": integrals,
    }
    return {(kind, str(name)): x for kind, own in kinds.items() for name, x in own.items()}


def steepness(slopes: Array, ages: Any) -> Array:
    """Give a range by which to judge the errors of steep curves, so long after the last stop."""
    return np.asarray(_SHIFT * ages * np.abs(slopes))
