"""A diffusion or a capacity that depends on the solution may turn negative with it."""

from mpi4py import MPI

import numpy as np
import ufl

from hpc_asfem.data.stage import Stage
from hpc_asfem.data.symbols import Data
from hpc_asfem.data.unknowns import slope
from hpc_asfem.errors import warn
from hpc_asfem.kernels.kernel import Kernel, point_kernel
from hpc_asfem.parallel import reduce_array

_SLIGHT = 0.02  # Of the largest value. A small overshoot of u may do that much.


class Signs:
    """Of one species. Every function here is collective."""

    def __init__(self, data: Data) -> None:
        unknowns, self._name = data.binder.unknowns, data.name
        coefficients = {"diffusion": data.diffusion}
        if data.integrand is not None:
            coefficients["capacity"] = data.integrand
        elif data.stored is not None:
            own, one = unknowns.symbols[data.name], data.binder.constant(1)
            coefficients["storage"] = slope(data.stored, own, one)
        self._kernels: dict[str, Kernel] = {}
        for key, value in coefficients.items():
            if unknowns.used_in(value):
                entries = [value[at] if at else value for at in np.ndindex(*value.ufl_shape)]
                points = data.sample_points.copy()
                self._kernels[key] = point_kernel(data.comm, ufl.as_vector(entries), points)

    def check(self, stage: Stage) -> None:
        """The stage has the solution. Each coefficient is warned of once."""
        for key, kernel in list(self._kernels.items()):
            size, extremes = round(kernel.shape[-1] ** 0.5), np.zeros(2)
            for _, samples in kernel.chunks(stage.cells, stage.grid.cell_slots()):
                tensors = np.nan_to_num(samples).reshape(-1, size, size)
                values = np.linalg.eigvalsh(tensors) if size > 1 else tensors
                extremes = np.maximum(extremes, [-values.min(), values.max()])
            below, above = reduce_array(stage.grid.comm, extremes, MPI.MAX)
            if below > _SLIGHT * above:
                del self._kernels[key]
                warn(
                    f"equation.{key}: {'its slope' if key == 'storage' else 'it'} falls to "
                    f"{-below:.3g} with the solution. Below zero the problem is ill-posed, so do "
                    f"not trust the result. Give a formula that holds for all of {self._name}'s "
                    "range, or limit it with max()."
                )
