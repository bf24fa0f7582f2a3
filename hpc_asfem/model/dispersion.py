"""Mechanical dispersion: Scheidegger's tensor, from its lengths and the flow."""

from collections.abc import Iterable
from typing import Any

import ufl

from hpc_asfem.errors import InputError, warn
from hpc_asfem.model.binding import Binder
from hpc_asfem.problem import Dispersion

# This speed is added in quadrature. It keeps 0/0 out of the tensor, and its square is not zero.
_STAGNANT = 1e-100


def dispersivities(binder: Binder, key: str, dispersion: Dispersion) -> dict[str, Any]:
    """Bind the dispersion lengths, and give them by their keys."""
    across = 0 if dispersion.transverse is None else dispersion.transverse
    lengths = {"longitudinal": dispersion.longitudinal, "transverse": across}
    if dispersion.vertical is not None and binder.dim == 3:
        lengths["vertical"] = dispersion.vertical
    elif dispersion.vertical is not None:
        warn(f"{key}.vertical has no effect, because the mesh is not 3D.")
    if dispersion.transverse is None and binder.dim > 1:
        raise InputError(f"{key}: give it the keys longitudinal and transverse.")
    return {
        f"dispersion.{name}": binder.coefficient(f"{key}.{name}", length)
        for name, length in lengths.items()
    }


def dispersion_tensor(b: Any, lengths: Iterable[Any]) -> Any:
    """Build D = α_T |b| I + (α_L - α_T) b bᵀ / |b| from the lengths α_L, α_T and perhaps α_V."""
    along, across, *vertical = lengths
    speed = ufl.sqrt(ufl.dot(b, b) + _STAGNANT**2)
    tensor = across * speed * ufl.Identity(len(b)) + (along - across) / speed * ufl.outer(b, b)
    if vertical:  # Burnett and Frind's: the two planes that hold z have their own length.
        turned = [ufl.as_vector([-b[2], 0, b[0]]), ufl.as_vector([0, -b[2], b[1]])]
        tensor += (vertical[0] - across) / speed * sum(ufl.outer(t, t) for t in turned)
    return tensor
