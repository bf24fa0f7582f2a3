"""A mesh, a time and the fields on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.unknowns import ONLY

#: The kinds of field: the solution of the equations, and that within bounds that are given. In time
#: there are also u⁺, and u less the solution by half steps.
U, BOUNDED, RICHER, TIME_ERROR = "u", "bounded", "richer", "time error"


def field_name(species: str, kind: str) -> str:
    """The name under which a grid or a checkpoint carries a part of a state."""
    return f"({kind})" if species == ONLY else f"({kind}: {species})"


@dataclass(frozen=True)
class State:
    grid: Grid
    time: float | None
    names: Sequence[str]
    """The names of the species."""
    fields: Mapping[str, Sequence[Field]] = field(default_factory=dict)
    """By kind, and then by species."""

    @property
    def name(self) -> str:
        """The name of the first species, to which `solution` and `unbounded` belong too."""
        return self.names[0]

    @property
    def solution(self) -> Field:
        return self.fields.get(BOUNDED, self.fields[U])[0]

    @property
    def unbounded(self) -> Field:
        return self.fields[U][0]

    def of(self, index: int) -> "State":
        """One species alone."""
        fields = {kind: [each[index]] for kind, each in self.fields.items()}
        return replace(self, names=[self.names[index]], fields=fields)

    def only(self, *kinds: str) -> "State":
        return replace(self, fields={k: each for k, each in self.fields.items() if k in kinds})

    def packed(self) -> Grid:
        """The grid with the fields among its own, so that they go wherever its cells go."""
        own = {
            field_name(name, kind): each
            for kind, fields in self.fields.items()
            for name, each in zip(self.names, fields, strict=True)
        }
        return self.grid.with_fields({**self.grid.fields, **own})

    @classmethod
    def unpacked(cls, grid: Grid, time: float | None, names: Sequence[str]) -> "State":
        """Take a state out of a grid, with the kinds of field that the grid carries."""
        rest = dict(grid.fields)
        fields = {
            kind: [rest.pop(field_name(name, kind)) for name in names]
            for kind in (U, BOUNDED, RICHER, TIME_ERROR)
            if field_name(names[0], kind) in rest
        }
        return cls(grid.with_fields(rest), time, names, fields)
