"""What a level costs, and the sizes that the indices and the memory allow."""

import math
import platform

import numpy as np
from petsc4py import PETSc

from hpc_asfem.environment import node_memory
from hpc_asfem.errors import AsfemError
from hpc_asfem.parallel import Comm

# Below what any run needs, so that nothing is refused that would have fitted.
_LEAST_BYTES_PER_DOF = 700
# The most bytes that were measured for each nodal value, by whether the run is in time and whether
# it is 3D. They are those of degree 1, or of a computed flow, and in time include the factors.
_BYTES_PER_VALUE = {(False, False): 8e3, (False, True): 2e4, (True, False): 15e3, (True, True): 5e4}
_LAST_GROWTH = 2.5  # The level that passes a limit may be this much larger than the one before.


def cost_of_a_cell(dim: int, degree: int) -> float:
    """Microseconds of a steady level. They go with the size of a cell's matrix for u⁺."""
    return 0.8 / dim**1.5 * math.comb(degree + 1 + dim, dim) ** 2


class Capacity:
    """What the ranks of a communicator can hold together."""

    def __init__(self, comm: Comm) -> None:
        """Collective."""
        self._memory = sum(dict(comm.allgather((platform.node(), node_memory()))).values())

    def most_dofs(self, dim: int, in_time: bool, dofs_per_value: float) -> float:
        """A limit at which the last level still fits. The minimiser has several dofs a value."""
        values = self._memory / _BYTES_PER_VALUE[in_time, dim == 3]
        return min(values * dofs_per_value, float(np.iinfo(PETSc.IntType).max)) / _LAST_GROWTH

    def check(self, dofs: float, what: str, error: type[AsfemError]) -> None:
        """Raise `error` if a level with so many dofs cannot be solved."""
        limit = np.iinfo(PETSc.IntType).max
        if dofs > limit:
            raise error(
                f"{what} has about {dofs:.2g} dofs, and this PETSc's indices end at {limit:.2g}. "
                "Use a smaller mesh, or a PETSc built with 64-bit indices."
            )
        if (needed := dofs * _LEAST_BYTES_PER_DOF) > self._memory:
            raise error(
                f"{what} has about {dofs:.2g} dofs and needs more than {needed / 1e9:.0f} GB of "
                f"memory, but there are {self._memory / 1e9:.0f} GB. "
                "Use a smaller mesh or more nodes."
            )
