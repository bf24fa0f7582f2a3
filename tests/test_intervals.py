"""Interval bounds hold all values of an expression."""

import numpy as np
import pytest
import ufl
from support import SELF, unit_mesh

from hpc_asfem.assembly.intervals import Enclosure

EXPRESSIONS = [
    lambda m, x, y: m.sin(9 * x) * m.cos(7 * y) - x * y,
    lambda m, x, y: m.exp(-((x - 0.3) ** 2 + y**2) / 0.01),
    lambda m, x, y: m.tanh(x**3 - y) / (2 + m.cosh(x)) + abs(y) ** 0.3,
    lambda m, x, y: m.atan2(y, x) + m.sqrt(x * x + 1) ** -3,
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_bounds_enclose_samples_and_are_tight_at_points(expression):
    enclosure = Enclosure(expression(ufl, *unit_mesh(2, 1, SELF)[1]))
    random = np.random.default_rng(0)
    low = random.uniform(-1, 1, (300, 3))
    high = low + random.uniform(0, 1, low.shape) ** 3
    least, most = enclosure(low, high, None)
    for share in random.uniform(size=(40, 3)):
        point = low + share * (high - low)
        values = expression(np, *point.T[:2])
        assert ((least - 1e-12 <= values) & (values <= most + 1e-12)).all()
    np.testing.assert_allclose(enclosure(point, point, None), [values, values], atol=1e-12)
