"""A diffusion or a capacity that depends on the solution may turn negative with it."""

from mpi4py import MPI

import numpy as np

from hpc_asfem.errors import warn
from hpc_asfem.model.data import Data
from hpc_asfem.model.expressions import components
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import reduce_array

# A small overshoot of u may take a coefficient below zero by this share of its largest value.
_SLIGHT = 0.02


class Signs:
    """This checks one species' diffusion and capacity. Every function here is collective."""

    def __init__(self, data: Data) -> None:
        self._keys, self._name = data.keys, data.name
        coefficients = {"diffusion": data.diffusion}
        coefficients["storage" if data.integrand is None else "capacity"] = data.storage_derivative
        self._kernels = {
            key: data.binder.sampler(components(value), data.sample_points)
            for key, value in coefficients.items()
            if data.unknowns.used_in(value)
        }
        self._said: set[str] = set()

    def check(self, snapshot: Snapshot) -> None:
        """Warn once of each coefficient that the solution in the snapshot makes negative."""
        for key, fault in self.faults(snapshot).items():
            if key not in self._said:
                self._said.add(key)
                warn(fault)

    def faults(self, snapshot: Snapshot) -> dict[str, str]:
        """Describe, by its key, each coefficient that the snapshot's solution makes negative."""
        found = {}
        for key, kernel in self._kernels.items():
            size, extremes = round(kernel.shape[-1] ** 0.5), np.zeros(2)
            for _, samples in kernel.chunks(snapshot.cells, snapshot.grid.cell_slots()):
                tensors = np.nan_to_num(samples).reshape(-1, size, size)
                values = np.linalg.eigvalsh(tensors) if size > 1 else tensors
                extremes = np.maximum(extremes, [-values.min(), values.max()])
            below, above = reduce_array(snapshot.grid.comm, extremes, MPI.MAX)
            if below > _SLIGHT * above:
                found[key] = (
                    f"{self._keys(f'equation.{key}')}: "
                    f"{'its slope' if key == 'storage' else 'it'} falls to "
                    f"{-below:.3g} with the solution. Below zero the problem is ill-posed, so do "
                    f"not trust the result. Give a formula that holds for all of {self._name}'s "
                    "range, or limit it with max()."
                )
        return found
