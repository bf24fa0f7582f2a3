"""The C source of a bilinear form on cells, which for a high degree is far quicker than FFCx's.

Such a form is Σ c ∂ᵃv ∂ᵇu over derivatives on the reference cell. FFCx only evaluates the c. Where
one is constant on the cell, its term is a multiple of a table; the rest is one matrix product.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_post_traversal

from hpc_asfem.parallel import Array

#: Quadrature points and weights on the reference cell or facet.
Rule = tuple[Array, Array]
#: The axes along which a function is differentiated.
Axes = tuple[int, ...]
# Rows are padded to whole vectors of four doubles, which fill an AVX2 register, as in products.c.
_LANES = 4


class _Term(NamedTuple):
    factor: Any
    rule: int
    test: Axes
    trial: Axes


class Products:
    """`factors` at `points` are the samples that products.c expects."""

    def __init__(self, form: ufl.Form, rules: list[Rule]) -> None:
        """There is a rule for each of the form's integrals."""
        self._rules, self._arguments = rules, form.arguments()
        self._terms = [
            _Term(factor, index, *axes)
            for index, integral in enumerate(form.integrals())
            for factor, *axes in _factors(integral.integrand(), *self._arguments)
        ]
        self._varying = [t for t in self._terms if not is_cellwise_constant(t.factor)]
        self._places = {f: i for i, f in enumerate(dict.fromkeys(t.factor for t in self._terms))}
        self._used = sorted({term.rule for term in self._varying})
        self.factors = ufl.as_vector([*self._places] or [0])
        self.points = np.vstack([rules[index][0] for index in self._used] or [rules[0][0][:1]])

    def definitions(self) -> str:
        """Write the C definitions that products.c asks for."""
        rows, columns = (each.ufl_element().dim for each in self._arguments)
        fixed: dict[int, Array] = {}
        for term in self._terms:
            if is_cellwise_constant(term.factor):
                place = self._places[term.factor]
                table = self._tests(term).T @ self._table(1, term.rule, term.trial)
                fixed[place] = fixed.get(place, 0) + table.ravel()
        tests, trials, starts, pairs = self._layers()
        sizes = {
            "ROWS": rows,
            "COLUMNS": columns,
            "SAMPLES": len(self.points) * len(self.factors),
            "FIXED": len(fixed),
            "TESTS": len(tests),
        }
        return "\n".join(
            [
                *(f"#define {name} {size}" for name, size in sizes.items()),
                _array("int fixed_samples[]", [*fixed]),
                _array(f"double fixed_tables[][{rows * columns}]", [*fixed.values()]),
                _array(f"double tests[][{rows + -rows % _LANES}]", tests),
                _array(f"double trials[][{columns + -columns % _LANES}]", trials),
                _array("int starts[]", starts),
                _array("int terms[][2]", pairs),
            ]
        )

    def _layers(self) -> tuple[list[Array], list[Array], list[int], list[tuple[int, int]]]:
        tests: list[Array] = []
        trials: list[Array] = []
        starts, pairs, first_point = [0], [], 0
        for rule in self._used:
            terms, firsts = [term for term in self._varying if term.rule == rule], {}
            for axes in dict.fromkeys(term.trial for term in terms):
                firsts[axes] = len(trials)
                trials.extend(self._table(1, rule, axes))
            for _, group in itertools.groupby(terms, lambda term: term.test):
                alike = list(group)
                for point, row in enumerate(self._tests(alike[0])):
                    sample = (first_point + point) * len(self.factors)
                    pairs += [
                        (sample + self._places[t.factor], firsts[t.trial] + point) for t in alike
                    ]
                    tests.append(row)
                    starts.append(len(pairs))
            first_point += len(self._rules[rule][1])
        return tests, trials, starts, pairs

    def _tests(self, term: _Term) -> Array:
        return np.asarray(self._rules[term.rule][1][:, None] * self._table(0, term.rule, term.test))

    def _table(self, argument: int, rule: int, axes: Axes) -> Array:
        """Tabulate a derivative of an argument's basis, as (points, basis functions)."""
        element, points = self._arguments[argument].ufl_element(), self._rules[rule][0]
        orders = np.bincount(np.array(axes, int), minlength=points.shape[1]).tolist()
        return np.asarray(
            element.basix_element.tabulate(len(axes), points)[basix.index(*orders), ..., 0]
        )


def _factors(integrand: Any, v: Any, u: Any) -> Iterator[tuple[Any, Axes, Axes]]:
    integrand = apply_derivatives(apply_algebra_lowering(integrand))
    measure = abs(ufl.JacobianDeterminant(ufl.domain.extract_unique_domain(v)))
    present = set(unique_post_traversal(integrand))
    for (test, of_v), (trial, of_u) in itertools.product(*(_units(w, present) for w in (v, u))):
        if not isinstance(factor := ufl.replace(integrand, of_v | of_u), ufl.classes.Zero):
            yield measure * factor, test, trial


def _units(function: Any, present: set[Any]) -> Iterator[tuple[Axes, dict[Any, Any]]]:
    """Yield a function's derivatives in space for each unit derivative on the reference cell.

    A unit derivative is 1 while all the others vanish.
    """
    inverse = ufl.JacobianInverse(ufl.domain.extract_unique_domain(function))
    derivatives = [function]
    while (higher := ufl.classes.Grad(derivatives[-1])) in present:
        derivatives.append(higher)
    zeros = {each: ufl.zero(*each.ufl_shape) for each in derivatives}
    for order, derivative in enumerate(derivatives):
        for axes in itertools.combinations_with_replacement(range(inverse.ufl_shape[0]), order):
            rows = [
                [inverse[i, :] for i in each] for each in sorted({*itertools.permutations(axes)})
            ]
            parts = [ufl.outer(*each) if order > 1 else each[0] if order else 1 for each in rows]
            yield (
                axes,
                zeros | {derivative: apply_algebra_lowering(ufl.as_ufl(sum(parts[1:], parts[0])))},
            )


def _array(declaration: str, values: Any) -> str:
    """C has no empty arrays."""
    text = repr(np.array(values).tolist() or [0]).replace("[", "{").replace("]", "}")
    return f"static const {declaration} = {text};"
