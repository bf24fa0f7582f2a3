"""What the loop needs of a way to make the next mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from hpc_asfem.adapt.level import Level
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.parallel import Array
from hpc_asfem.state.state import State


@dataclass(frozen=True)
class Marks:
    """What the next mesh must resolve. Arrays are by owned cell, and indicators are squares."""

    state: State
    """It has the fields that go on to the next mesh."""
    dofs: int
    indicator: Array
    """The indicator of the run's strategy."""
    l2_indicator: Callable[[], Array]
    too_coarse: Array
    growth: float | None
    """The factor by which the cells multiply. If it is None, Dörfler marking decides."""
    shapes: Sequence[Sequence[Field]]
    """By species, the functions that stretched cells must suit."""
    only_features_remain: bool = False
    """Whether the errors are small enough but for the cells that are too coarse."""
    volumes: Array | None = None
    """If much of the mesh is no longer needed, the largest that cells may have in its place."""
    remaining: float = 1
    """About how many times the cells this kind of refinement would need in the end."""


class Refiner(Protocol):
    """A way to make the next mesh. Every function here is collective."""

    @property
    def name(self) -> str:
        """The kind of refinement that is now in use, as `adapt.refinement` names it."""

    def plan(self, marks: Marks) -> Array:
        """How often to halve each owned cell's volume."""

    def __call__(self, marks: Marks, plan: Array) -> Grid:
        """Make the next mesh. One that splits the old cells carries the state's fields."""

    def conclude(self, level: Level, l2_indicator: Array | None) -> None:
        """Say what the user should know of the last mesh."""
