"""What a problem holds, before any of it is bound."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import ufl

from hpc_asfem.problem import Problem


def expressions_in(given: Any) -> Iterator[Any]:
    """The UFL expressions in a coefficient, or in any list, table or entry of them."""
    if isinstance(given, ufl.core.expr.Expr):
        yield given
        return
    if is_dataclass(given):
        given = [getattr(given, field.name) for field in fields(given)]
    given = list(given.values()) if isinstance(given, Mapping) else given
    for each in given if isinstance(given, list | tuple | np.ndarray) else ():
        yield from expressions_in(each)


def materials(problem: Problem) -> Iterator[Any]:
    """The expressions whose jumps put a kink in u or in the head."""
    everyone = [problem, *problem.species.values()]
    given = [getattr(each, key, None) for each in everyone for key in ("diffusion", "dispersion")]
    given += [problem.thickness, problem.flow and problem.flow.conductivity]
    return expressions_in([*given, *(zone.where for zone in problem.fixed)])
