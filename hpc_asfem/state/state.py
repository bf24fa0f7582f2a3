"""A mesh, a time and the fields on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.unknowns import ONLY

#: The kinds of field, by their names in a checkpoint: the solution of the equations, and that
#: within given bounds. In time there are also the enriched solution u⁺, and u less the solution by
#: half steps.
U, BOUNDED, ENRICHED, TIME_ERROR = "u", "bounded", "richer", "time error"


def field_name(species: str, kind: str) -> str:
    """The name under which a grid or a checkpoint carries a part of a state."""
    return f"({kind})" if species == ONLY else f"({kind}: {species})"


@dataclass(frozen=True)
class State:
    """The solution of all species on one mesh at one time, which is None if it is steady."""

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
        """The state of one species alone."""
        fields = {kind: [each[index]] for kind, each in self.fields.items()}
        return replace(self, names=[self.names[index]], fields=fields)

    def including(self, kind: str, fields: Sequence[Field]) -> "State":
        return replace(self, fields={**self.fields, kind: fields})

    def by_half_steps(self) -> list[Field]:
        """The solution that half steps in time have given."""
        pairs = zip(self.fields[U], self.fields[TIME_ERROR], strict=True)
        return [u._replace(values=u.values - error.values) for u, error in pairs]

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
            for kind in (U, BOUNDED, ENRICHED, TIME_ERROR)
            if field_name(names[0], kind) in rest
        }
        return cls(grid.with_fields(rest), time, names, fields)
