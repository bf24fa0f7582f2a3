"""Compiled expressions that give a number on each owned cell. Compiling them is collective."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpc_asfem.assembly.integral import Terms
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array


class CellIntegral:
    """An integral, over each owned cell and its facets, of terms that are never negative."""

    def __init__(
        self,
        scheme: Discretisation,
        symbols: Sequence[Any],
        terms: Mapping[str, Terms],
        subdivided: bool = True,
    ) -> None:
        """The `terms` are by kind of entity, and hold `symbols` whose values each call gives."""
        self._symbols = symbols
        self._integral = scheme.integral(lambda kind: terms.get(kind, []), (), subdivided)

    def __call__(self, system: System, *values: Array) -> Array:
        cells = system.snapshot.cells.including(dict(zip(self._symbols, values, strict=True)))
        return np.maximum(self._integral.by_cell(system.grid, cells, system.regions), 0)


def at_midpoints(scheme: Discretisation, vector: Any) -> Callable[[Snapshot], Array]:
    """Compile a function that gives a UFL vector in the middle of each owned cell, as rows."""
    dim = scheme.data.dim
    kernel = point_kernel(scheme.comm, vector, np.full((1, dim), 1 / (dim + 1)))
    return lambda snapshot: kernel(snapshot.cells, snapshot.grid.cell_slots())[:, 0]
