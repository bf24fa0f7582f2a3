"""The compiled equations of all species, and the order in which to solve them.

F(u) is A u - s(u). The matrix A has the terms whose coefficients are free of the unknowns, and the
load s has all the rest. Every function here is collective.
"""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.integral import KINDS, Integral, Terms
from hpc_asfem.assembly.jumps import JumpAssembler
from hpc_asfem.assembly.saddle import SaddleAssembler
from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.grid import simplex
from hpc_asfem.linalg.transport import Regime
from hpc_asfem.model.forms import Forms, GalerkinForms, StreamlineForms
from hpc_asfem.model.model import Model
from hpc_asfem.model.separation import Separation
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.species import key_of, transport_key
from hpc_asfem.model.survey import Survey
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import slope
from hpc_asfem.parallel import Array

_FILL_OF_ONE_SOLVE = {2: 0.6, 3: 0.35}  # The ILU's, which was fastest for a steady, linear u⁺.
_FILL_IN_TIME = {2: 30, 3: 10}  # With which a stage takes two iterations, or in 3D three.
# Up to this Péclet number of the domain, a site's u⁺ was up to twice as fast without jump terms.
# Without any diffusion, its wiggles spread and the estimate stops falling.
_GALERKIN_PECLET = 1e4
# A switch acts in whole quadrature points, so u⁺ takes so many degrees more to show its error.
# In 2D and 3D the cells along a front also average it out.
_FOR_SWITCHES = {1: 12, 2: 4, 3: 2}


class Equation:
    """The compiled equation of one species. Its matrices take the trial space to the test space."""

    def __init__(self, model: Model, index: int, forms: Forms, symbols: list[Any]) -> None:
        self.scheme, self.forms, self.symbols = model.schemes[index], forms, symbols
        self._own, data = symbols[index], forms.data
        is_richer = symbols is not model.symbols
        self._elements = [
            forms.test_element,
            forms.test_element if is_richer else forms.trial_element,
        ]
        self._matrices: list[Integral] = []
        functions = list(map(self.scheme.coefficient, self._elements))
        self._nonlinear = [
            kind
            for kind in KINDS
            if model.is_coupled
            and self._uses(*(t for t, _ in forms.trial_operator(kind, *functions)))
        ]
        self.minimiser = None
        if self.scheme.minimises and not is_richer:
            self.minimiser = SaddleAssembler(model.comm, data.domain, forms, self.scheme.subdivided)
            self._compile_minimiser(model)
        #: A, unless the minimiser assembles it along with g.
        self.transport = self.jumps = None
        jump_terms = None if self.minimiser or "interior" in self._nonlinear else forms.jump_terms()
        if jump_terms:
            element = forms.test_element
            self.jumps = JumpAssembler(model.comm, data.domain, jump_terms, element, element.dim)
        if self._nonlinear or not self.minimiser:
            self.transport = self._matrix(self._transport_terms)
        # Only the trial functions are the head's, so the minimiser's bubbles do not test this.
        self._skew = self.scheme.integral(forms.skew_part, self._elements[1:] * 2, subdivided=True)
        #: If there is one, `load` is linear in its weights, and otherwise free of the time.
        self.separation, self._loading = self._separated(model)
        self.load = self._vector(self._load_terms)
        #: The derivatives of the load, by species.
        self.slopes = self._slopes(self._load_terms, self.load)
        #: The kinds of entity on which the load depends on the unknowns.
        self.varying_kinds = {
            k for k, f in self.load.kernels.items() if self._uses(*f.coefficients)
        }
        #: The symbols that a matrix must be free of, to serve for as long as A does.
        self._changing = {*symbols, *(() if model.matrices_vary else model.binder.series)}
        #: Whether the load is best taken as its value at zero, plus its slopes times the unknowns.
        self.is_affine = bool(model.span and self.slopes and not model.matrices_vary) and all(
            self._has_fixed_slope(other) for other in self._used_by(self.load)
        )
        self.mass = self._matrix(forms.mass) if model.span or model.is_coupled else None
        #: m(u) and its derivatives, unless it is `mass` times u.
        self.stored, self.stored_slopes = None, {}
        if data.stored is not None:
            terms = partial(forms.amount, density=data.stored)
            self.stored = self._vector(terms)
            self.stored_slopes = (
                self._slopes(terms, self.stored)
                if data.integrand is None
                else {index: self._matrix(lambda k, v, u: forms.amount(k, v, data.integrand * u))}
            )
        #: The species that it depends on.
        self.uses = {*self._used_by(self.load), *self._used_by(self.stored)}
        #: The species whose values its kernels read.
        self.reads = set() if self.is_affine and not (self.stored or self.minimiser) else self.uses
        self.is_across_facets = any("interior" in each.kernels for each in self._matrices) or bool(
            self.jumps or (self.minimiser and self.minimiser.is_across_facets)
        )
        problem, given = self.scheme.problem, self.scheme.data
        feeds_back = given.feeds_back or given.name in model.unknowns.used_in(given.value)
        #: Species with the same key share the matrix.
        self.transport_key = key_of(transport_key(problem), index if self._nonlinear else None)
        self.mass_key = key_of(self.transport_key, problem.capacity, problem.storage)
        self.factors_key = key_of(self.mass_key, problem.reaction, index if feeds_back else None)

    def _separated(self, model: Model) -> tuple[Separation | None, Forms]:
        """Separate the load's dependence on time if possible, and give the load's forms too."""
        forms, data = copy.copy(self.forms), copy.copy(self.forms.data)
        given = [data.source, data.value, data.flux]
        is_plain = model.timed and not (model.matrices_vary or self._nonlinear)
        if not is_plain or self._uses(*map(ufl.as_ufl, given)):
            return None, self.forms
        if separation := Separation.of(model.binder, given):
            forms.data, (data.source, data.value, data.flux) = data, separation.data
        return separation, forms

    def _compile_minimiser(self, model: Model) -> None:
        forms = self.forms
        if model.span or model.is_coupled:
            self.test_mass = self.scheme.integral(forms.mass, [forms.test_element] * 2)
        if self.scheme.has_saddle_adjoint:
            self.adjoint = adjoint = model.binder.symbol(forms.adjoint_degree)
            #: a(v, adjoint).
            self.adjoint_action = self._vector(lambda kind, v: forms.operator(kind, adjoint, v))

    def flow_terms(self, system: System) -> Iterator[tuple[Array, Array]]:
        """The part of A that a computed flow adds: its wells, and what makes it skew.

        A well adds Q u v if it injects, and nothing if it pumps, as that takes the u that is there.
        With the skew form's -Q u v / 2, either has |Q| u v / 2.
        """
        snapshot, (test, trial) = system.snapshot, self._elements
        skew = self._skew.chunks(snapshot.cells, system.regions)
        if snapshot.flow and len(wells := self.scheme.data.wells):
            taps, (waters, _) = snapshot.flow.taps, wells.at(snapshot.time)
            yield from taps.matrices(test, trial, waters.clip(0))
            skew = itertools.chain(skew, taps.matrices(trial, trial, -waters / 2))
        for slots, tensors in skew:
            yield slots, np.pad(tensors, ((0, 0), (test.dim - trial.dim, 0), (0, 0)))

    def point_loads(self, snapshot: Snapshot) -> Chunks:
        data, element = self.scheme.data, self.forms.test_element
        found = list(data.point_sources.load(snapshot.point_sources, element, snapshot.time))
        if snapshot.flow and len(data.wells):
            waters, values = data.wells.at(snapshot.time)
            found += snapshot.flow.taps.vectors(element, waters.clip(0) * values)
        return found

    def is_linear_in(self, group: tuple[int, ...]) -> bool:
        """Whether its derivatives by these species stay the same for as long as A does."""
        return not self.stored and all(map(self._has_fixed_slope, self.uses.intersection(group)))

    def _has_fixed_slope(self, index: int) -> bool:
        return index in self.slopes and self._changing.isdisjoint(self.slopes[index].coefficients)

    def _vector(self, terms: Callable[..., Terms]) -> Integral:
        return self.scheme.integral(terms, self._elements[:1], subdivided=True)

    def _matrix(self, terms: Callable[..., Terms]) -> Integral:
        self._matrices.append(self.scheme.integral(terms, self._elements, subdivided=True))
        return self._matrices[-1]

    def _uses(self, *terms: Any) -> bool:
        return any(s in self.symbols for t in terms for s in ufl.algorithms.extract_coefficients(t))

    def _used_by(self, integral: Integral | None) -> list[int]:
        coefficients = integral.coefficients if integral else ()
        return [index for index, symbol in enumerate(self.symbols) if symbol in coefficients]

    def _transport_terms(self, kind: str, v: Any, u: Any) -> Terms:
        is_elsewhere = kind in self._nonlinear or (kind == "interior" and self.jumps)
        return [] if is_elsewhere else self.forms.trial_operator(kind, v, u)

    def _load_terms(self, kind: str, v: Any) -> Terms:
        moved = self.forms.trial_operator(kind, v, self._own) if kind in self._nonlinear else []
        return [*self._loading.load(kind, v), *((-term, degree) for term, degree in moved)]

    def _slopes(self, terms: Callable[..., Terms], of: Integral) -> dict[int, Integral]:
        def derivative(symbol: Any, kind: str, v: Any, u: Any) -> Terms:
            return [(slope(term, symbol, u), degree) for term, degree in terms(kind, v)]

        found = {i: self._matrix(partial(derivative, self.symbols[i])) for i in self._used_by(of)}
        return {index: each for index, each in found.items() if each.kernels}


class Equations:
    """The equations of u by the model's method, or those of u⁺, which has one degree more."""

    def __init__(self, model: Model, is_richer: bool = False) -> None:
        self.model, self.degree = model, model.method.p + is_richer
        self.is_richer, self.symbols = (
            is_richer,
            model.richer_symbols if is_richer else model.symbols,
        )
        self.species = []
        for index in range(len(self.symbols)):
            with model.speaking_of(index):
                self.species.append(Equation(model, index, self._forms(index), self.symbols))
        self.minimises = self.species[0].minimiser is not None
        self.is_across_facets = any(each.is_across_facets for each in self.species)
        self.are_amounts_linear = all(each.stored is None for each in self.species)
        #: The species that must be solved for together, after those that they depend on.
        self.groups = _groups([each.uses for each in self.species])
        self.linear_groups = [
            group
            for group in self.groups
            if all(self.species[i].is_linear_in(group) for i in group)
        ]
        self._needed: dict[tuple[int, ...], Array] = {}
        self.regimes = {
            group: Regime(
                model.dim,
                not model.span and any(model.schemes[i].survey.diffusion_dominates for i in group),
                fill=self._fill(group),
                in_time=bool(model.span),
            )
            for group in self.groups
        }

    def needed_by(self, group: tuple[int, ...]) -> Array:
        """List a group's own species, and the species that their equations use."""
        if group not in self._needed:
            used = set(group).union(*(self.species[index].uses for index in group))
            self._needed[group] = np.array(sorted(used))
        return self._needed[group]

    def _fill(self, group: tuple[int, ...]) -> float:
        if self.model.dim == 1:
            return 1
        if self.model.span:
            return _FILL_IN_TIME[self.model.dim]
        is_solved_once = self.is_richer and group in self.linear_groups
        return _FILL_OF_ONE_SOLVE[self.model.dim] if is_solved_once else 1

    def _forms(self, index: int) -> Forms:
        model, scheme = self.model, self.model.schemes[index]
        data = scheme.data.richer() if self.is_richer else scheme.data
        kind, element = type(scheme.forms), None
        if model.is_coupled:
            sharper = model.unknowns.sharper if self.is_richer else {}
            data = data.rewritten(dict(zip(model.symbols, self.symbols, strict=True)) | sharper)
        if self.is_richer:
            kind = self._richer_kind(scheme.survey)
            element = simplex.lagrange(model.dim, self.degree)
        elif (model.span or model.is_coupled) and not (scheme.minimises or data.flows):
            kind = GalerkinForms
        elif not model.is_coupled:
            return scheme.forms
        forms = kind(data, scheme.method, scheme.survey, element)
        forms.extra_degree = dict(scheme.forms.extra_degree)
        if self.is_richer and model.unknowns.has_switches:
            forms.extra_degree["cell"] += _FOR_SWITCHES[model.dim]
        return forms

    def _richer_kind(self, survey: Survey) -> type[Forms]:
        """u⁺ is by streamline diffusion if it can be, as that shares no stabilisation with u.

        In time, streamline diffusion lets modes grow where the flow changes much from cell to
        cell, as it does at wells. So in a site's flow u⁺ is plain Galerkin or CIP, which cannot.
        """
        if self.model.span and any(scheme.data.carries_water for scheme in self.model.schemes):
            is_damped = survey.speed * survey.diagonal <= _GALERKIN_PECLET * survey.diffusion
            return GalerkinForms if is_damped else Forms
        return StreamlineForms if self._may_upwind() else Forms

    def _may_upwind(self) -> bool:
        """A fast rate must be tested alike in all the species that it is in."""
        model, problems = self.model, [scheme.problem for scheme in self.model.schemes]
        flows = {key_of(p.velocity, bool(p.flow), p.diffusion, p.dispersion) for p in problems}
        in_diffusion = model.unknowns.used_in(*(scheme.data.diffusion for scheme in model.schemes))
        is_still = not any(scheme.data.flows for scheme in model.schemes)
        # A steep ramp that is tested upwind is not monotone, so a steady solve would meet folds.
        if model.unknowns.has_switches and not model.span:
            return is_still
        return is_still or (not in_diffusion and (len(flows) == 1 or not model.is_nonlinear))


def _groups(uses: list[set[int]]) -> list[tuple[int, ...]]:
    reached = [own | {index} for index, own in enumerate(uses)]
    for via in range(len(uses)):
        reached = [own | reached[via] if via in own else own for own in reached]
    groups = {tuple(j for j in sorted(own) if i in reached[j]) for i, own in enumerate(reached)}
    return sorted(groups, key=lambda group: (len(reached[group[0]]), group))
