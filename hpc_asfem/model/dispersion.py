"""Mechanical dispersion: Scheidegger's tensor, from its lengths and the flow."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import ufl

from hpc_asfem.errors import InputError, warn
from hpc_asfem.model.binding import Binder
from hpc_asfem.problem import Dispersion

_STAGNANT = 1e-100  # A speed that keeps 0/0 out of the tensor.


def dispersivities(binder: Binder, dispersion: Dispersion) -> dict[str, Any]:
    """The bound lengths, by their keys."""
    is_layered = dispersion.vertical is not None and binder.dim == 3
    if dispersion.vertical is not None and not is_layered:
        warn("equation.dispersion.vertical has no effect, because the mesh is not 3D.")
    if dispersion.transverse is None and binder.dim > 1:
        raise InputError("equation.dispersion: give it the keys longitudinal and transverse.")
    if dispersion.transverse is None:
        dispersion = replace(dispersion, transverse=0)
    return {
        f"dispersion.{name}": binder.coefficient(
            f"equation.dispersion.{name}", getattr(dispersion, name), [()]
        )
        for name in ("longitudinal", "transverse", *["vertical"] * is_layered)
    }


def dispersion_tensor(b: Any, lengths: Iterable[Any]) -> Any:
    along, across, *vertical = lengths
    speed = ufl.sqrt(ufl.dot(b, b) + _STAGNANT**2)
    tensor = across * speed * ufl.Identity(len(b)) + (along - across) / speed * ufl.outer(b, b)
    if vertical:  # Burnett and Frind's: the two planes that hold z have their own length.
        turned = [ufl.as_vector([-b[2], 0, b[0]]), ufl.as_vector([0, -b[2], b[1]])]
        tensor += (vertical[0] - across) / speed * sum(ufl.outer(t, t) for t in turned)
    return tensor
