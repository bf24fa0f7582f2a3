"""The compiled equations of all species, and the order in which to solve them.

Each is A u + shift (m(u) - past) = s(w). A has the terms that are free of the unknowns w; m is the
stored amount; the supply s has all the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import ufl

from hpc_asfem.assembly.integral import Integral, Terms
from hpc_asfem.assembly.operators import SquareAssembler
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.data.species import key_of, transport_key
from hpc_asfem.data.unknowns import slope
from hpc_asfem.estimators.richer import FILL
from hpc_asfem.grid import simplex
from hpc_asfem.linalg.transport import TransportPlan
from hpc_asfem.methods.forms import Forms, StreamlineForms


class Equation:
    """Of one species. Every function here is collective."""

    def __init__(self, mixture: Mixture, index: int, symbols: list[Any], is_richer: bool) -> None:
        self.scheme = scheme = mixture.schemes[index]
        self._symbols, self._own = symbols, symbols[index]
        data = scheme.data
        if mixture.is_coupled:
            data = data.rewritten(dict(zip(mixture.symbols, symbols, strict=True)))
        self.forms = forms = _forms(mixture, index, data, is_richer)
        self.element = forms.test_element
        self._test = scheme.coefficient(self.element)
        self._assemblers: list[SquareAssembler] = []
        self.operator = self._assembler(partial(self._operator_terms, fixed=True))
        self.supply = scheme.integral(self._supply_terms, [self.element], subdivided=True)
        #: The derivatives of the supply, by species.
        self.slopes = self._slopes(self._supply_terms, self.supply)
        self.mass: Any = None
        self.stored = None
        self.stored_slopes: dict[int, SquareAssembler] = {}
        if not data.is_steady:
            self.mass = self._assembler(forms.mass)
        if data.stored is not None:
            terms = partial(forms.amount, density=data.stored)
            self.stored = scheme.integral(terms, [self.element], subdivided=True)
            if data.integrand is None:
                self.stored_slopes = self._slopes(terms, self.stored)
            else:
                self.stored_slopes[index] = self._assembler(
                    lambda kind, v, u: forms.amount(kind, v, data.integrand * u)
                )
        #: The species that it depends on.
        self.uses = set(self._used_by(self.supply)) | set(self._used_by(self.stored))
        own = self.slopes.get(index)
        is_rough = index in self.uses and own is None
        #: Whether its own matrix is the same whatever the unknowns are.
        self.is_linear = not (
            self.stored or is_rough or self._used_by(own.integral if own else None)
        )
        self.is_across_facets = any(
            "interior" in each.integral.kernels for each in self._assemblers
        )
        coefficients = {c for each in self._assemblers for c in each.integral.coefficients}
        self.varies_in_time = not coefficients.isdisjoint(data.binder.series)

        problem, given = mixture.problems[index], scheme.data
        feeds_back = given.feeds_back or given.name in mixture.unknowns.used_in(given.value)
        alone = (
            index
            if data.binder.unknowns.used_in(scheme.data.diffusion, scheme.data.transfer)
            else None
        )
        #: Species with the same key share the matrix.
        self.operator_key = key_of(transport_key(problem), alone)
        self.mass_key = key_of(self.operator_key, problem.capacity, problem.storage)
        self.factors_key = key_of(self.mass_key, problem.reaction, index if feeds_back else None)

    def _assembler(self, terms: Callable[..., Terms]) -> SquareAssembler:
        scheme = self.scheme
        self._assemblers.append(
            SquareAssembler(scheme.comm, scheme.data.domain, self.forms, scheme.subdivided, terms)
        )
        return self._assemblers[-1]

    def _used_by(self, integral: Integral | None) -> list[int]:
        coefficients = integral.coefficients if integral else ()
        return [index for index, symbol in enumerate(self._symbols) if symbol in coefficients]

    def _operator_terms(self, kind: str, v: Any, u: Any, fixed: bool) -> Terms:
        """Those that are free of the unknowns, or the others."""
        terms = self.forms.operator(kind, v, self._test if not fixed else u)
        symbols = {s for term, _ in terms for s in ufl.algorithms.extract_coefficients(term)}
        if symbols.isdisjoint(self._symbols) != fixed:
            return []
        return terms if fixed else [(ufl.replace(term, {self._test: u}), n) for term, n in terms]

    def _supply_terms(self, kind: str, v: Any) -> Terms:
        moved = self._operator_terms(kind, v, self._own, fixed=False)
        return [*self.forms.load(kind, v), *((-term, degree) for term, degree in moved)]

    def _slopes(self, terms: Callable[..., Terms], of: Integral) -> dict[int, SquareAssembler]:
        def derivative(symbol: Any, kind: str, v: Any, u: Any) -> Terms:
            return [(slope(term, symbol, u), degree) for term, degree in terms(kind, v)]

        found = {
            i: self._assembler(partial(derivative, self._symbols[i])) for i in self._used_by(of)
        }
        return {index: each for index, each in found.items() if each.integral.kernels}


def _forms(mixture: Mixture, index: int, data: Any, is_richer: bool) -> Forms:
    scheme = mixture.schemes[index]
    kind, element = Forms, None
    if is_richer:
        kind = StreamlineForms if mixture.may_upwind else Forms
        element = simplex.lagrange(data.dim, scheme.method.degree + 1)
    forms = kind(data, scheme.method, scheme.survey, element)
    forms.extra_degree = scheme.forms.extra_degree
    return forms


class Equations:
    """For u, or for u⁺."""

    def __init__(self, mixture: Mixture, is_richer: bool) -> None:
        """Collective."""
        first = mixture.schemes[0]
        data, self.mixture = first.data, mixture
        self.degree = first.method.degree + is_richer
        self.symbols = mixture.symbols
        if is_richer:
            self.symbols = [data.binder.symbol(self.degree) for _ in mixture.symbols]
        self.species = []
        for index in range(len(self.symbols)):
            with mixture.speaking_of(index):
                self.species.append(Equation(mixture, index, self.symbols, is_richer))
        self.is_across_facets = any(each.is_across_facets for each in self.species)
        self.vary_in_time = any(each.varies_in_time for each in self.species)
        #: The species that must be solved for together, after those that they depend on.
        self.groups = _groups([each.uses for each in self.species])
        self.plans = {
            group: TransportPlan(
                data.dim,
                data.is_steady and any(mixture.schemes[i].plan.elliptic for i in group),
                fill=FILL[data.dim]
                if is_richer and not mixture.is_nonlinear and data.is_steady
                else 1,
            )
            for group in self.groups
        }
        self.plan_of_mass = TransportPlan(data.dim, elliptic=False)


def _groups(uses: list[set[int]]) -> list[tuple[int, ...]]:
    reached = [own | {index} for index, own in enumerate(uses)]
    for via in range(len(uses)):
        reached = [own | reached[via] if via in own else own for own in reached]
    groups = {tuple(j for j in sorted(own) if i in reached[j]) for i, own in enumerate(reached)}
    return sorted(groups, key=lambda group: (len(reached[group[0]]), group))
