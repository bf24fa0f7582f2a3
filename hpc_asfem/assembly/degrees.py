"""Which quadrature degree an integrand needs."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

_HIGHEST = 14
_LOWERING = LowerCompoundAlgebra()  # Slow to construct.
_NONLINEAR = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Condition,
)


def polynomial_degree(expression: Any) -> int | None:
    """The degree on a cell; None if it is no polynomial there, or one of very high degree."""
    expression = map_expr_dag(_LOWERING, ufl.as_ufl(expression))
    varies: dict[Any, bool] = {}
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        if node._ufl_is_terminal_:
            is_index = isinstance(node, classes.MultiIndex | classes.Label)
            varies[node] = not (is_index or node.is_cellwise_constant())
            continue
        varies[node] = any(varies[operand] for operand in operands)
        if isinstance(node, classes.Power):
            whole = isinstance(operands[1], classes.IntValue) and int(operands[1]) >= 0
            nonlinear = varies[node] and not whole
        elif isinstance(node, classes.Division):
            nonlinear = varies[operands[1]]
        else:
            nonlinear = varies[node] and isinstance(node, _NONLINEAR)
        if nonlinear:
            return None
    degree = int(ufl.algorithms.estimate_total_polynomial_degree(expression))
    return degree if degree <= _HIGHEST else None


def is_exact(integrand: Any, rule: int) -> bool:
    degree = polynomial_degree(integrand)
    return degree is not None and degree <= rule


def with_degree(integrand: Any, otherwise: int) -> tuple[Any, int]:
    """The integrand with the lowest exact degree, or with `otherwise` if none is exact."""
    degree = polynomial_degree(integrand)
    return integrand, otherwise if degree is None else degree
