"""The parts of η_T², whose sum follows the square of the error in the method's own norm.

Every function here compiles one part, and is collective.
"""

import math

from ufl import dot, grad

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.estimators.cellwise import CellIntegral
from hpc_asfem.model.binding import zero_if_nan
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.forms import ratio

#: The estimate is about a seventh of the error, so misfits in u count with the square of that.
SHARE_OF_VALUES = 0.02


def explicit_residual(scheme: Discretisation) -> CellIntegral:
    """Compile the residual indicator of plain CIP, which has no residual representative."""
    data, forms = scheme.data, scheme.forms
    u = data.binder.symbol(forms.p)
    residual = data.source - dot(data.velocity, grad(u)) - data.reaction * u
    rate = forms.sigma + data.speed / data.diameter
    if data.diffuses:
        residual += zero_if_nan(data.divergence(data.diffusion * grad(u)))
        rate += data.largest_diffusion * (2 * math.pi * forms.p / data.diameter) ** 2
    terms = {
        "cell": [(ratio(residual**2, rate), 2 * forms.p + 2)],
        "boundary": [with_degree(forms.boundary_misfit(u), 2 * forms.p + 4)],
        "interior": forms.interior_gram(u, u),
    }
    return CellIntegral(scheme, [u], terms)


def boundary_misfit(scheme: Discretisation) -> CellIntegral:
    """Compile what u leaves of the boundary data. Bubbles vanish there, so ε cannot show it."""
    u = scheme.data.binder.symbol(scheme.forms.p)
    term = with_degree(scheme.forms.boundary_misfit(u, SHARE_OF_VALUES), 2 * scheme.forms.p + 4)
    return CellIntegral(scheme, [u], {"boundary": [term]})


def squared_change(scheme: Discretisation) -> CellIntegral:
    """Compile the squared norm of the change that given bounds make in u."""
    change = scheme.data.binder.symbol(scheme.forms.p)
    terms = {kind: scheme.forms.gram(kind, change, change) for kind in ("cell", "boundary")}
    return CellIntegral(scheme, [change], terms, subdivided=False)
