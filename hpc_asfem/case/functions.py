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


_sqrt = _standard("sqrt")
_log = _either(math.log, ufl.ln)
_min = _either(min, lambda *values: functools.reduce(ufl.min_value, values))
_max = _either(max, lambda *values: functools.reduce(ufl.max_value, values))
_MANY = range(2, 100)


def _erfc(x: Any) -> Any:
    """Give erfc(x) with digits in its tail, which exp(a) erfc(b) needs and 1 - erf(x) has lost.

    Beyond x = 3.7, erfc(x) = exp(-x²) / (√π (x + ½ / (x + 1 / (x + ...)))), to ten terms.
    """
    far = fraction = ufl.max_value(x, 3.7)
    for term in range(10, 0, -1):
        fraction = far + (term / 2) / fraction
    tail = ufl.exp(-(far**2)) / (math.sqrt(math.pi) * fraction)
    return ufl.conditional(Seam(x, 3.7), tail, 1 - ufl.erf(x))


_TABLE: dict[str, tuple[Any, Callable[..., Any]]] = {
    "sin": (1, _standard("sin")),
    "cos": (1, _standard("cos")),
    "tan": (1, _standard("tan")),
    "asin arcsin": (1, _standard("asin")),
    "acos arccos": (1, _standard("acos")),
    "atan arctan": (1, _standard("atan")),
    "atan2 arctan2": (2, _standard("atan2")),
    "sinh": (1, _standard("sinh")),
    "cosh": (1, _standard("cosh")),
    "tanh": (1, _standard("tanh")),
    "asinh arcsinh": (1, lambda x: _sign(x) * _log(abs(x) + _sqrt(x * x + 1))),
    "acosh arccosh": (1, lambda x: _log(x + _sqrt(x * x - 1))),
    "atanh arctanh": (1, lambda x: _log((1 + x) / (1 - x)) / 2),
    "exp": (1, _standard("exp")),
    "exp2": (1, lambda x: power(2.0, x)),
    "expm1": (1, _either(math.expm1, lambda x: 2 * ufl.exp(x / 2) * ufl.sinh(x / 2))),
    "log ln": (1, _log),
    "log2": (1, lambda x: _log(x) / math.log(2)),
    "log10": (1, lambda x: _log(x) / math.log(10)),
    "log1p": (1, _either(math.log1p, lambda x: ufl.ln(1 + x))),
    "sqrt": (1, _sqrt),
    "cbrt": (1, lambda x: _sign(x) * power(abs(x), 1 / 3)),
    "square": (1, lambda x: power(x, 2)),
    "pow power": (2, power),
    "hypot": (range(2, 4), lambda *values: _sqrt(sum(power(x, 2) for x in values))),
    "abs fabs absolute": (1, abs),
    "sign": (1, _sign),
    "erf": (1, _standard("erf")),
    "erfc": (1, _either(math.erfc, _erfc)),
    "min fmin minimum": (_MANY, _min),
    "max fmax maximum": (_MANY, _max),
    "clip": (3, lambda x, low, high: _min(_max(x, low), high)),
    "where": (3, select),
}
#: Each name's allowed numbers of arguments, and its function.
FUNCTIONS = {
    name: (range(count, count + 1) if isinstance(count, int) else count, function)
    for names, (count, function) in _TABLE.items()
    for name in names.split()
}
