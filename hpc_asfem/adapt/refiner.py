"""What the loop needs of a way to make the next mesh."""

from collections.abc import Callable
from typing import Protocol

from hpc_asfem.adapt.level import Level
from hpc_asfem.grid.grid import Grid
from hpc_asfem.parallel import Array


class Refiner(Protocol):
    """Every function here is collective."""

    def plan(self, level: Level, l2_indicator: Callable[[], Array], growth: float | None) -> Array:
        """How often to halve each owned cell's volume, for about `growth` times the cells."""

    def __call__(self, level: Level, plan: Array) -> Grid: ...

    def conclude(self, level: Level) -> None:
        """Say what the user should know of the last mesh."""
