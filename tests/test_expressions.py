import math

import numpy as np
import pytest
import ufl
from hypothesis import assume, given
from hypothesis import strategies as st
from support import SELF, unit_mesh

from hpc_asfem import InputError
from hpc_asfem.case.expressions import Scope
from hpc_asfem.case.functions import FUNCTIONS
from hpc_asfem.kernels.kernel import Cells, point_kernel

_, X = unit_mesh(2, 1, SELF)
POINT = (0.3, 0.7)


def scope():
    return Scope({"x": X[0], "y": X[1]})


def at_point(expression):
    return ufl.as_ufl(expression)(POINT)


def combine(children):
    """Pairs of a text and its value."""
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply}
    unary = {
        "sin": math.sin,
        "arctan": math.atan,
        "tanh": math.tanh,
        "fabs": abs,
        "-": lambda v: -v,
    }
    return st.one_of(
        st.builds(
            lambda s, a, b: (f"({a[0]} {s} {b[0]})", binary[s](a[1], b[1])),
            st.sampled_from(list(binary)),
            children,
            children,
        ),
        st.builds(
            lambda f, a: (f"({f}({a[0]}))", unary[f](a[1])), st.sampled_from(list(unary)), children
        ),
        st.builds(
            lambda s, a: (f"({a[0]}{s}2)", a[1] ** 2), st.sampled_from(["^", "**"]), children
        ),
        st.builds(lambda a, b: (f"({a[0]} if x < y else {b[0]})", a[1]), children, children),
    )


LEAVES = st.one_of(
    st.sampled_from([("x", POINT[0]), ("y", POINT[1]), ("pi", math.pi)]),
    st.integers(0, 300).map(lambda n: (repr(n / 100), n / 100)),
)


@given(st.recursive(LEAVES, combine, max_leaves=12))
def test_random_expressions_have_their_value(example):
    text, value = example
    assume(abs(value) < 1e6)
    assert at_point(scope().number("key", text)) == pytest.approx(value, rel=1e-9, abs=1e-9)


TOKENS = (
    "x y 0 1 2.5 1e308 ( ) + - * / ^ , < == and not if else sqrt( log( max( . [ ] ' _ lambda : %"
)


@given(
    st.one_of(
        st.text(max_size=30), st.lists(st.sampled_from(TOKENS.split()), max_size=9).map(" ".join)
    )
)
def test_any_text_is_a_value_or_a_clear_error(text):
    try:
        value = scope().number("the.key", text)
    except InputError as error:
        assert str(error).startswith("the.key: ")
    else:
        assert ufl.as_ufl(value).ufl_shape == ()


def test_every_function_compiles_to_what_numpy_computes():
    others = {
        "ln": np.log,
        "erf": math.erf,
        "erfc": math.erfc,
        **{
            name: getattr(np, f"arc{name[1:]}")
            for name in FUNCTIONS
            if f"arc{name[1:]}" in FUNCTIONS
        },
        "min": min,
        "max": max,
        "pow": pow,
    }
    texts, expected = [], []
    for name, (counts, _) in FUNCTIONS.items():
        if name != "where":
            shift = int("cosh" in name)
            texts.append(f"{name}({', '.join([f'x + {shift}', 'y', '0.9'][: counts[0]])})")
            arguments = [POINT[0] + shift, POINT[1], 0.9][: counts[0]]
            expected.append((others.get(name) or getattr(np, name))(*arguments))
    vector = ufl.as_vector([scope().number("key", text) for text in texts])
    triangle = Cells(np.eye(3)[None, [2, 0, 1]] * [1, 1, 0], {})
    computed = point_kernel(SELF, vector, np.array([POINT]))(triangle, np.zeros((1, 1), np.int32))
    np.testing.assert_allclose(computed.ravel(), expected, rtol=1e-12)
    folded = [Scope(dict(zip("xy", POINT, strict=True))).number("key", text) for text in texts]
    np.testing.assert_allclose(folded, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*3^2", 18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("1/2", 0.5),
        ("10 - 3 - 2 + 1 - 1 - 1", 4),
        ("\u22123 \u00d7\n  2", -6),
        ("5*(0.2 < x < 0.4 and not y == 0)", 5),
        ("where(x >= 0.1 + 0.2, 1, 2)", 1),
        (" + ".join(["x"] * 500), 150),
    ],
)
def test_syntax(text, value):
    assert at_point(scope().number("key", text)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("x.real", "not allowed"),
        ("[x][0]", "not allowed"),
        ("'x'", "not allowed"),
        ("open(x)", "not known"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("atan2(x)", "Give it 2"),
        ("2x", "not an expression"),
        ("9^9^9^9", "not finite"),
        ("1" * 400, "not finite"),
        ("x/0", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("1 if x else 2", "condition"),
        ("sin(" * 100 + "x" + ")" * 100, "nesting"),
        ("(" * 3000 + "x" + ")" * 3000, "not an expression"),
        ("x+" * 6000 + "x", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        scope().number("key", text)


def test_definitions_in_any_order_and_any_alphabet():
    names = scope()
    names.define({"define.twice": "2*µ", "define.µ": "δ + x", "define.δ": 1.0})
    assert at_point(names.number("key", "twice")) == pytest.approx(2.6)


def test_a_circle_of_definitions_is_refused():
    with pytest.raises(InputError, match="depends on itself"):
        scope().define({"define.a": "b + 1", "define.b": "a"})


@pytest.mark.parametrize("step", ["{0} + {0}", "sign({0})", "{0}*sin({0})"])
def test_a_doubling_chain_is_refused_before_it_grows(step):
    chain = {f"define.a{i + 1}": step.format(f"a{i}") for i in range(200)}
    with pytest.raises(InputError, match="written out"):
        scope().define({"define.a0": "x", **chain})
