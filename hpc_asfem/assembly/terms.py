"""What assembly needs to know of a method's forms."""

from dataclasses import dataclass
from typing import Any, Protocol

from hpc_asfem.assembly.integral import Regions, Terms
from hpc_asfem.assembly.spaces import Space
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells


class TransportForms(Protocol):
    """A method offers the forms a and g, and the coefficients of a jump term of the usual shape."""

    trial_element: Any
    test_element: Any
    weight: Any
    """The factor of every integrand."""

    def trial_operator(self, kind: str, v: Any, u: Any) -> Terms: ...

    def gram(self, kind: str, v: Any, u: Any) -> Terms: ...

    def jump_terms(self) -> tuple[Any, list[Any]] | None: ...


@dataclass(frozen=True)
class Layout:
    """A layout is the mesh, the data and the two spaces of a level's matrices."""

    grid: Grid
    cells: Cells
    regions: Regions
    trial: Space
    test: Space
