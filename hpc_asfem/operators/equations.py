"""The compiled equations of some blocks, and the order in which to solve them.

F(u) is A u - s(u). The matrix A has the terms whose coefficients are free of the unknowns, and the
load s has all the rest. Every function here is collective.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.integral import KINDS, Integral, Terms
from hpc_asfem.assembly.jumps import JumpAssembler
from hpc_asfem.assembly.saddle import SaddleAssembler
from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.linalg.transport import Regime
from hpc_asfem.model.blocks import Blocks
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.separation import Separation
from hpc_asfem.model.species import key_of, transport_key
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.parallel import Array

# The ILU's fill by dimension. The first was the fastest for a steady, linear u⁺, which is solved
# once. With the second, a stage in time takes two iterations, or in 3D three.
_FILL_OF_ONE_SOLVE = {2: 0.6, 3: 0.35}
_FILL_IN_TIME = {2: 30, 3: 10}


class Equation:
    """The compiled equation of one block. Its matrices take the trial space to the test space."""

    def __init__(self, model: Blocks, index: int, is_enriched: bool) -> None:
        self.scheme, self.forms = model.schemes[index], model.forms(index, is_enriched)
        self.symbols = model.enriched_symbols if is_enriched else model.symbols
        self._own, forms, data = self.symbols[index], self.forms, self.forms.data
        self._elements = [forms.test_element, forms.solution_element]
        self._matrices: list[Integral] = []
        functions = list(map(self.scheme.coefficient, self._elements))
        #: The kinds of entity on which a(u, v) has coefficients that depend on the unknowns.
        self._nonlinear = [
            kind
            for kind in KINDS
            if model.is_coupled
            and self._uses(*(t for t, _ in forms.trial_operator(kind, *functions)))
        ]
        self.minimiser = None
        if self.scheme.minimises and not is_enriched:
            self.minimiser = SaddleAssembler(model.comm, data.domain, forms, self.scheme.subdivided)
            if model.span or model.is_coupled:
                self.test_mass = self.scheme.integral(forms.mass, [forms.test_element] * 2)
            if self.scheme.has_saddle_adjoint:
                self.adjoint = adjoint = model.binder.symbol(forms.adjoint_degree)
                #: a(v, adjoint).
                self.adjoint_action = self._vector(lambda kind, v: forms.operator(kind, adjoint, v))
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
        #: If the load separates, it is linear in the weights and otherwise free of the time.
        self.separation, self._loading = self._separated(model)
        self.load = self._vector(self._load_terms)
        #: The derivatives of the load, by species.
        self.load_derivatives = self._derivatives(self._load_terms, self.load)
        #: The kinds of entity on which the load depends on the unknowns.
        self.varying_kinds = {
            k for k, f in self.load.kernels.items() if self._uses(*f.coefficients)
        }
        #: The symbols that a matrix must be free of, to serve for as long as A does.
        self._changing = {*self.symbols, *(() if model.matrices_vary else model.binder.series)}
        #: Whether the load is best taken as its value at zero, plus its slopes times the unknowns.
        self.is_affine = bool(
            model.span and self.load_derivatives and not model.matrices_vary
        ) and all(self._has_fixed_derivative(other) for other in self._used_by(self.load))
        self.mass = self._matrix(forms.mass) if model.span or model.is_coupled else None
        #: m(u) and its derivatives, unless it is `mass` times u.
        self.stored, self.stored_derivatives = None, {}
        if data.stored is not None:
            terms = partial(forms.amount, density=data.stored)
            self.stored = self._vector(terms)
            self.stored_derivatives = (
                self._derivatives(terms, self.stored)
                if data.integrand is None
                else {index: self._matrix(lambda k, v, u: forms.amount(k, v, data.integrand * u))}
            )
        #: The species that the equation depends on.
        self.uses = {*self._used_by(self.load), *self._used_by(self.stored)}
        #: The species whose values the kernels read.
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

    def _separated(self, model: Blocks) -> tuple[Separation | None, Forms]:
        """Separate the load's dependence on time if possible, and give the load's forms too."""
        forms, data = copy.copy(self.forms), copy.copy(self.forms.data)
        given = [data.source, data.value, data.flux]
        is_plain = model.timed and not (model.matrices_vary or self._nonlinear)
        if not is_plain or self._uses(*map(ufl.as_ufl, given)):
            return None, self.forms
        if separation := Separation.of(model.binder, given):
            forms.data, (data.source, data.value, data.flux) = data, separation.data
        return separation, forms

    def flow_terms(self, system: System) -> Chunks:
        """The element matrices that a computed flow adds to A: its wells, and the skew part."""
        yield from self.forms.point_terms(system.snapshot)
        skew = self._skew.chunks(system.snapshot.cells, system.regions)
        yield from self.forms.without_bubbles(skew)

    def is_linear_in(self, group: tuple[int, ...]) -> bool:
        """Whether its derivatives by these species stay the same for as long as A does."""
        return not self.stored and all(
            map(self._has_fixed_derivative, self.uses.intersection(group))
        )

    def _has_fixed_derivative(self, index: int) -> bool:
        return index in self.load_derivatives and self._changing.isdisjoint(
            self.load_derivatives[index].coefficients
        )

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

    def _derivatives(self, terms: Callable[..., Terms], of: Integral) -> dict[int, Integral]:
        def by_symbol(symbol: Any, kind: str, v: Any, u: Any) -> Terms:
            return [(derivative(term, symbol, u), degree) for term, degree in terms(kind, v)]

        found = {i: self._matrix(partial(by_symbol, self.symbols[i])) for i in self._used_by(of)}
        return {index: each for index, each in found.items() if each.kernels}


class Equations:
    """The equations of u by the model's method, or those of u⁺, which has one degree more."""

    def __init__(self, model: Blocks, is_enriched: bool = False) -> None:
        self.model, self.is_enriched = model, is_enriched
        self.degree = model.binder.degree + is_enriched
        self.species = [Equation(model, index, is_enriched) for index in range(len(model.schemes))]
        self.symbols = self.species[0].symbols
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
        #: For each group, its own species and the species that their equations use.
        self.needed_by: dict[tuple[int, ...], Array] = {
            group: np.array(sorted(set(group).union(*(self.species[i].uses for i in group))))
            for group in (*self.groups, tuple(range(len(self.species))))
        }

    def regime(self, group: tuple[int, ...]) -> Regime:
        """Describe a group's Jacobian for the choice of a linear solver."""
        model = self.model
        if model.span:
            return Regime(model.dim, False, True, _FILL_IN_TIME.get(model.dim, 1))
        diffuses = any(model.schemes[index].survey.diffusion_dominates for index in group)
        is_solved_once = self.is_enriched and group in self.linear_groups
        fill = _FILL_OF_ONE_SOLVE.get(model.dim, 1) if is_solved_once else 1
        return Regime(model.dim, diffuses, fill=fill)


def _groups(uses: list[set[int]]) -> list[tuple[int, ...]]:
    """The strongly connected components of the graph of uses, each after those that it uses."""
    reached = [own | {index} for index, own in enumerate(uses)]
    for via in range(len(uses)):
        reached = [own | reached[via] if via in own else own for own in reached]
    groups = {tuple(j for j in sorted(own) if i in reached[j]) for i, own in enumerate(reached)}
    return sorted(groups, key=lambda group: (len(reached[group[0]]), group))
