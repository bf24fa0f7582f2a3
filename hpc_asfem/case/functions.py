"""The operations that an expression may use. Each takes numbers or UFL expressions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import ufl

from hpc_asfem.model.parameters import Seam

# A coordinate on the line x = 0.3 may be rounded to either side of the line. This allows for some
# hundred roundings in double precision.
ROUNDING = 1e-13


def is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _either(on_numbers: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: (on_numbers if all(map(is_number, values)) else symbolic)(*values)


def _standard(name: str) -> Callable[..., Any]:
    """Give a function that `math` and UFL both have under this name."""
    return _either(getattr(math, name), getattr(ufl, name))


def power(base: Any, exponent: Any) -> Any:
    if is_number(base) and is_number(exponent):
        return math.pow(base, exponent)
    if is_number(exponent) and exponent == int(exponent) and abs(exponent) < 1000:
        return 1.0 if exponent == 0 else base ** int(exponent)
    return ufl.as_ufl(base) ** exponent


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool):
        return chosen if condition else otherwise
    if is_number(chosen) and is_number(otherwise) and chosen == otherwise:
        return chosen
    return ufl.conditional(condition, chosen, otherwise)


def below(left: Any, right: Any, rounding: float = ROUNDING) -> Any:
    """Test whether left < right by more than the rounding of a number on either side."""
    if is_number(right):
        right -= rounding * abs(right)
    elif is_number(left):
        left += rounding * abs(left)
    return left < right if is_number(left) and is_number(right) else ufl.lt(left, right)


def negate(condition: Any) -> Any:
    return not condition if isinstance(condition, bool) else ufl.Not(condition)


def either(first: Any, second: Any) -> Any:
    for known, other in ((first, second), (second, first)):
        if isinstance(known, bool):
            return known or other
    return ufl.Or(first, second)


def both(first: Any, second: Any) -> Any:
    for known, other in ((first, second), (second, first)):
        if isinstance(known, bool):
            return known and other
    return ufl.And(first, second)


def _sign(x: Any) -> Any:
    return select(below(0, x), 1.0, select(below(x, 0), -1.0, 0.0))


def _asinh(x: Any) -> Any:
    return _sign(x) * _log(abs(x) + _sqrt(x * x + 1))


_abs: Callable[..., Any] = abs
_sqrt = _standard("sqrt")
_log = _either(math.log, ufl.ln)
_min = _either(min, lambda *values: functools.reduce(ufl.min_value, values))
_max = _either(max, lambda *values: functools.reduce(ufl.max_value, values))


def _erfc(x: Any) -> Any:
    """Give erfc(x) with digits in its tail, which exp(a) erfc(b) needs and 1 - erf(x) has lost.

    Beyond x = 3.7, erfc(x) = exp(-x²) / (√π (x + ½ / (x + 1 / (x + ...)))), to ten terms.
    """
    far = fraction = ufl.max_value(x, 3.7)
    for term in range(10, 0, -1):
        fraction = far + (term / 2) / fraction
    tail = ufl.exp(-(far**2)) / (math.sqrt(math.pi) * fraction)
    return ufl.conditional(Seam(x, 3.7), tail, 1 - ufl.erf(x))


#: The first name of each of these is that of a function in both `math` and UFL.
_STANDARD = (
    "sin",
    "cos",
    "tan",
    "asin arcsin",
    "acos arccos",
    "atan arctan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "sqrt",
    "erf",
)
#: The functions are grouped by their fewest and most arguments, and each has one or more names.
_TABLE: dict[tuple[int, int], dict[str, Callable[..., Any]]] = {
    (1, 1): {
        **{names: _standard(names.split()[0]) for names in _STANDARD},
        "asinh arcsinh": _asinh,
        "acosh arccosh": lambda x: _log(x + _sqrt(x * x - 1)),
        "atanh arctanh": lambda x: _log((1 + x) / (1 - x)) / 2,
        "exp2": lambda x: power(2.0, x),
        "expm1": _either(math.expm1, lambda x: 2 * ufl.exp(x / 2) * ufl.sinh(x / 2)),
        "log ln": _log,
        "log2": lambda x: _log(x) / math.log(2),
        "log10": lambda x: _log(x) / math.log(10),
        "log1p": _either(math.log1p, lambda x: ufl.ln(1 + x)),
        "cbrt": lambda x: _sign(x) * power(abs(x), 1 / 3),
        "square": lambda x: power(x, 2),
        "abs fabs absolute": _abs,
        "sign": _sign,
        "erfc": _either(math.erfc, _erfc),
    },
    (2, 2): {"atan2 arctan2": _standard("atan2"), "pow power": power},
    (2, 3): {"hypot": lambda *values: _sqrt(sum(power(x, 2) for x in values))},
    (2, 99): {"min fmin minimum": _min, "max fmax maximum": _max},
    (3, 3): {"clip": lambda x, low, high: _min(_max(x, low), high), "where": select},
}
#: Each name has its fewest and most arguments, and its function.
FUNCTIONS = {
    name: (counts, function)
    for counts, functions in _TABLE.items()
    for names, function in functions.items()
    for name in names.split()
}
