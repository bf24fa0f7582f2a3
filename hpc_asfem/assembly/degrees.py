"""Which quadrature degree an integrand needs."""

from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

# The cost of an exact rule grows as degree^dim, so a higher polynomial is treated as general data.
_HIGHEST = 14
_PRODUCTS = (classes.Product, classes.Dot, classes.Inner, classes.Outer, classes.Cross)
_DERIVATIVES = (classes.Grad, classes.Div, classes.Curl, classes.NablaGrad, classes.NablaDiv)
_NONLINEAR = (
    *(classes.MathFunction, classes.BesselFunction, classes.Atan2, classes.Power),
    *(classes.Abs, classes.MinValue, classes.MaxValue, classes.Condition),
    *(classes.Inverse, classes.Determinant, classes.Cofactor),
)


def polynomial_degree(expression: Any) -> int | None:
    """Find an expression's degree on a cell, or None if it is no polynomial of a modest degree."""
    degrees: dict[Any, int] = {}
    for node in unique_post_traversal(ufl.as_ufl(expression)):
        if (degree := _degree(node, [degrees[each] for each in node.ufl_operands])) is None:
            return None
        degrees[node] = degree
    return degree if degree is not None and degree <= _HIGHEST else None


def _degree(node: Any, operands: list[int]) -> int | None:
    if isinstance(node, classes.FormArgument):
        return node.ufl_element().embedded_superdegree
    if isinstance(node, classes.GeometricQuantity):
        return int(not node.is_cellwise_constant())
    if not any(operands):
        return 0
    if isinstance(node, _PRODUCTS):
        return sum(operands)
    if isinstance(node, _DERIVATIVES):
        return operands[0] - 1
    if isinstance(node, classes.Power) and isinstance(n := node.ufl_operands[1], classes.IntValue):
        return operands[0] * int(n) if int(n) >= 0 else None
    if isinstance(node, _NONLINEAR) or (isinstance(node, classes.Division) and operands[1]):
        return None
    return max(operands)


def is_exact(integrand: Any, rule: int) -> bool:
    """Tell whether a quadrature rule of this degree integrates the integrand exactly."""
    degree = polynomial_degree(integrand)
    return degree is not None and degree <= rule


def with_degree(integrand: Any, otherwise: int) -> tuple[Any, int]:
    """Pair the integrand with its lowest exact degree, or with `otherwise` if none is exact."""
    degree = polynomial_degree(integrand)
    return integrand, otherwise if degree is None else degree
