"""Text to UFL. Python only parses the text; nothing in it is ever run."""

import ast
import graphlib
import keyword
import math
import operator
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import ufl

from hpc_asfem.case.functions import FUNCTIONS, ROUNDING, below, both, either, negate, power, select
from hpc_asfem.errors import InputError, suggest

# These limits keep parsing and compiling short. UFL and FFCx recurse through an expression with
# several calls for each level, and must stay within Python's limit of 1,000 nested calls.
MAX_LENGTH = 10_000
MAX_SIZE = 4000
MAX_DEPTH = 60

_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "²": "**2", "³": "**3"}
)
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: power,
}
#: Each comparison of a with b follows from whether a is less, and whether it is greater.
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: lambda less, _: less,
    ast.Gt: lambda _, greater: greater,
    ast.LtE: lambda _, greater: negate(greater),
    ast.GtE: lambda less, _: negate(less),
    ast.NotEq: either,
    ast.Eq: lambda less, greater: negate(either(less, greater)),
}
_ALLOWED = (
    "Use numbers, names, + - * / ^, comparisons, and, or, not, `a if c else b` and functions."
)


class _Refusal(Exception):
    """What is wrong with an expression, for a message that also names its key."""


def normal_name(name: str) -> str:
    """Spell a name as Python's parser does, so that its definition and its uses match."""
    return unicodedata.normalize("NFKC", name)


class Scope:
    """A scope has the names that expressions may use, each for a number, a bool or UFL."""

    def __init__(self, values: Mapping[str, Any], rounding: float = ROUNDING) -> None:
        """A comparison with a number allows for `rounding`, relative to that number."""
        self.rounding = rounding
        self.terms = {"pi": math.pi, "π": math.pi, **values}

    def define(
        self,
        definitions: Mapping[str, Any],
        stand_in: Callable[[str, Any], Any] = lambda _name, value: value,
    ) -> None:
        """Add names, which may use each other in any order. Only text is parsed.

        Each definition stands under its key, such as "define.k" for the name k. `stand_in` may put
        something else in the place of a name's value.
        """
        key_of = {normal_name(key.partition(".")[2]): key for key in definitions}
        sorter = graphlib.TopologicalSorter[str]()
        for name, key in key_of.items():
            text = definitions[key]
            if not name.isidentifier() or keyword.iskeyword(name) or name in self.terms:
                raise InputError(
                    f"{key}: '{name}' is reserved or not a name. Choose another, made of "
                    "letters, digits and underscores."
                )
            nodes = ast.walk(_parse(key, text)) if isinstance(text, str) else ()
            mentioned = {node.id for node in nodes if isinstance(node, ast.Name)}
            sorter.add(name, *sorted(mentioned & key_of.keys()))
        try:
            order = list(sorter.static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise InputError(
                f"{key_of[cycle[0]]}: it depends on itself ({' <- '.join(cycle[:8])}). "
                "Break the circle."
            ) from None
        for name in order:
            given = definitions[key_of[name]]
            value = self._term(key_of[name], given) if isinstance(given, str) else given
            self.terms[name] = stand_in(name, value)

    def number(self, key: str, text: str) -> Any:
        """Parse text into a float or a scalar UFL expression. A condition counts as 1 or 0."""
        return _as_number(self._term(key, text))

    def condition(self, key: str, text: str) -> Any:
        """Parse text into a bool or a UFL condition."""
        term = self._term(key, text)
        if not _is_condition(term):
            raise InputError(f"{key}: {text!r:.80} is not a condition. Write one such as x < 0.5.")
        return term

    def _term(self, key: str, text: str) -> Any:
        try:
            return self._visit(_parse(key, text), 0)
        except _Refusal as refusal:
            raise InputError(f"{key}: in {text!r:.80}, {refusal}") from None

    def _visit(self, node: ast.expr, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise _Refusal(f"the nesting is deeper than {MAX_DEPTH}. Simplify it.")

        def number(child: ast.expr) -> Any:
            return _as_number(self._visit(child, depth + 1))

        def condition(child: ast.expr) -> Any:
            term = self._visit(child, depth + 1)
            if not _is_condition(term):
                raise _Refusal(
                    "a number stands where a condition belongs. Compare it, as in x > 0."
                )
            return term

        match node:
            case ast.Constant(value=bool(value)):
                return value
            case ast.Constant(value=int(value) | float(value)):
                return _apply(float, value)
            case ast.Name(id=name):
                if name not in self.terms:
                    raise _Refusal(f"the name '{name}' is not defined. {suggest(name, self.terms)}")
                return self.terms[name]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                term = number(operand)
                return _apply(operator.neg, term) if isinstance(sign, ast.USub) else term
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _apply(negate, condition(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                summands = [
                    _apply(operator.neg, number(child)) if minus else number(child)
                    for child, minus in _summands(node)
                ]
                return _balanced(operator.add, summands)
            case ast.BinOp(op=operation, left=left, right=right) if type(operation) in _ARITHMETIC:
                return _apply(_ARITHMETIC[type(operation)], number(left), number(right))
            case ast.BoolOp(op=operation, values=values):
                join = both if isinstance(operation, ast.And) else either
                return _balanced(join, [condition(value) for value in values])
            case ast.Compare(left=left, ops=signs) if _COMPARISONS.keys() >= set(map(type, signs)):
                sides = [number(side) for side in (left, *node.comparators)]
                pairs = zip(signs, sides, sides[1:], strict=False)
                tests = [_apply(partial(self._compare, sign), a, b) for sign, a, b in pairs]
                return _balanced(both, tests)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                choice = condition(test)
                if isinstance(choice, bool):
                    return number(body if choice else otherwise)
                return _apply(select, choice, number(body), number(otherwise))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function = _function(name, len(arguments))
                first = condition(arguments[0]) if name == "where" else number(arguments[0])
                return _apply(function, first, *map(number, arguments[1:]))
        raise _Refusal(f"something is not allowed ({type(node).__name__}). {_ALLOWED}")

    def _compare(self, sign: ast.cmpop, a: Any, b: Any) -> Any:
        return _COMPARISONS[type(sign)](below(a, b, self.rounding), below(b, a, self.rounding))


def _parse(key: str, text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: it is longer than {MAX_LENGTH} characters. Use a nodal field.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(text.translate(_SPELLINGS).split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "it is nested too deeply").partition(". ")[0]
        raise InputError(
            f"{key}: {text!r:.80} is not an expression ({cause}). "
            "Check the brackets, and write products with *."
        ) from None


def _function(name: str, count: int) -> Callable[..., Any]:
    if name not in FUNCTIONS:
        raise _Refusal(f"the function '{name}' is not known. {suggest(name, FUNCTIONS)}")
    (fewest, most), function = FUNCTIONS[name]
    if not fewest <= count <= most:
        wanted = fewest if fewest == most else f"{fewest} to {most}"
        raise _Refusal(f"{name} has {count} arguments. Give it {wanted}.")
    return function


def _summands(node: ast.expr) -> list[tuple[ast.expr, bool]]:
    """List the terms of a sum, each with whether it is subtracted, so that a sum is not nested."""
    found = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        found.append((node.right, isinstance(node.op, ast.Sub)))
        node = node.left
    return [(node, False), *reversed(found)]


def _balanced(join: Callable[..., Any], terms: Sequence[Any]) -> Any:
    """Join terms as a balanced tree, whose depth grows only as the logarithm of their number."""
    if len(terms) <= 4:
        return reduce(partial(_apply, join), terms)
    half = len(terms) // 2
    return _apply(join, _balanced(join, terms[:half]), _balanced(join, terms[half:]))


def _is_condition(term: Any) -> bool:
    return isinstance(term, bool | ufl.classes.Condition)


def _as_number(term: Any) -> Any:
    return _apply(select, term, 1.0, 0.0) if _is_condition(term) else term


def _apply(function: Callable[..., Any], *terms: Any) -> Any:
    """Call a function, and refuse a result that is not finite or is too large an expression."""
    try:
        value = function(*terms)
        if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero):
            value = float(value)
        if isinstance(value, int | float) and not math.isfinite(value):
            raise OverflowError
    except (ArithmeticError, ValueError, TypeError):
        raise _Refusal(
            "a value is not finite. Look for a division by zero, an overflow, or the root or "
            "logarithm of a negative number."
        ) from None
    _check_extent(value)
    return value


def _check_extent(expression: Any) -> None:
    """Walk an expression as a tree, level by level, and refuse it if it is too large or deep."""
    level, size = [expression], 0
    for _ in range(MAX_DEPTH):
        if (size := size + len(level)) > MAX_SIZE:
            break
        # A component, such as x, counts as a single name.
        operations = (
            each for each in level if not isinstance(each, int | float | ufl.classes.Indexed)
        )
        if not (level := [operand for each in operations for operand in each.ufl_operands]):
            return
    raise _Refusal(
        f"there are more than {MAX_SIZE} operations or {MAX_DEPTH} levels of nesting once "
        "the definitions are written out. Simplify it, or use a nodal field."
    )
