"""These functions look into UFL expressions and rewrite them, whatever their symbols stand for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes

from hpc_asfem.problem import Unknown


def expressions_in(given: Any) -> Iterator[Any]:
    """Yield the UFL expressions in a coefficient, or in any list, table or entry of them."""
    if isinstance(given, classes.Expr):
        yield given
        return
    if is_dataclass(given):
        given = [getattr(given, field.name) for field in fields(given)]
    given = list(given.values()) if isinstance(given, Mapping) else given
    for each in given if isinstance(given, list | tuple | np.ndarray) else ():
        yield from expressions_in(each)


def symbols_in(*given: Any) -> set[Any]:
    """Collect the symbols in some expressions or lists of them. Numbers and None have none."""
    return {s for each in expressions_in(given) for s in ufl.algorithms.extract_coefficients(each)}


def has_unknown(given: Any) -> bool:
    """Tell whether data that are not yet bound depend on the solution."""
    return any(isinstance(symbol, Unknown) for symbol in symbols_in(given))


def is_scalar(node: Any) -> bool:
    """Tell whether a node of an expression stands for one number."""
    has_value = not isinstance(node, classes.Condition | classes.MultiIndex | classes.Label)
    return has_value and not node.ufl_shape and not node.ufl_free_indices


def components(tensor: Any) -> list[Any]:
    """List the entries of a tensor row by row. A scalar is its own one entry."""
    return [tensor[index] if index else tensor for index in np.ndindex(tensor.ufl_shape)]


def largest_parts(expressions: Sequence[Any], is_wanted: Callable[[Any], bool]) -> Iterator[Any]:
    """Yield the wanted nodes of some expressions, but none from within another wanted one."""
    seen, pending = set(), list(reversed(expressions))
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            if is_wanted(node):
                yield node
            else:
                pending += reversed(node.ufl_operands)


def rebuilt(node: Any, operands: Sequence[Any]) -> Any:
    """Give the same operation on other operands. The rules for `map_expr_dag` end with this."""
    return node._ufl_expr_reconstruct_(*operands) if operands else node


def replaced(expression: Any, replacements: Mapping[Any, Any]) -> Any:
    """Replace parts of an expression or a number, without a traversal if there are none."""
    return ufl.replace(ufl.as_ufl(expression), replacements) if replacements else expression


def indicator(condition: Any) -> Any:
    """Give 1 where a condition holds, and 0 elsewhere."""
    return ufl.conditional(condition, 1, 0)
