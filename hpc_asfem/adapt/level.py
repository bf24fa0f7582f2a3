"""What the adaptive loop yields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.data.unknowns import ONLY
from hpc_asfem.estimators.balance import Balance
from hpc_asfem.grid.convert import Names, to_domain, to_function
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.probes import probe
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, largest, smallest, total
from hpc_asfem.problem import Domain

#: The figures that each species has for itself, as NAME.FIGURE in a row.
OWN_FIGURES = (
    *("estimate", "l2_estimate", "l2_error", "energy_error", "u_min", "u_max", "u_mean"),
    *("mass", "storage", "l2_norm", "space_error", "time_error"),
)


def state_field(species: str, kind: str = "u") -> str:
    """The name under which a grid carries a part of the state."""
    return f"({kind})" if species == ONLY else f"({kind}: {species})"


def of_species(row: Mapping[str, Any], name: str, count: int) -> dict[str, Any]:
    """One species' own figures, from the row of a level that has `count` of them."""
    own = {key: row[f"{name}.{key}"] for key in OWN_FIGURES if f"{name}.{key}" in row}
    return own | {key: row[key] // count for key in ("dofs", "trial_dofs")}


@dataclass(kw_only=True)
class Figures:
    """A level's numbers, the same on every rank: the columns of history.csv."""

    level: int
    cells: int
    dofs: int
    trial_dofs: int
    estimate: float
    l2_error: float | None = None
    energy_error: float | None = None
    goal: float | None = None
    goal_estimate: float | None = None
    goal_error: float | None = None
    u_min: float
    u_max: float
    u_mean: float
    volume: float
    iterations: int
    seconds: float = 0.0
    seconds_assemble: float = 0.0
    seconds_solve: float = 0.0
    seconds_estimate: float = 0.0
    seconds_refine: float = 0.0
    seconds_output: float = 0.0
    seconds_errors: float = 0.0
    energy_error_absolute: float | None = None
    goal_adjoint: float | None = None
    saturation: float | None = None
    inner_iterations: int = 0
    imbalance: float = 1.0
    peak_memory_mb: float = 0.0
    l2_estimate: float | None = None
    boundary_misfit: float | None = None
    coarse_cells: int = 0
    seconds_l2: float = 0.0
    ghosts: float = 0.0
    newton_steps: int = 0
    # From here on, only in time.
    time: float | None = None
    steps: int = 0
    time_step: float = 0.0
    next_step: float = 0.0
    mass: float = 0.0
    storage: float = 0.0
    l2_norm: float = 0.0
    space_error: float = 0.0
    time_error: float = 0.0

    def row(self) -> dict[str, float | None]:
        """The numbers by name."""
        names = [column.name for column in fields(Figures)]
        end = names.index("time") if self.time is None else len(names)
        return {name: getattr(self, name) for name in names[:end]}


@dataclass(frozen=True)
class State:
    """A level's mesh and functions, cell by cell: what a checkpoint holds."""

    grid: Grid
    solution: Field
    solution_dofs: Array
    """Which of the solution's values belong to the same node."""
    residual: Field | None
    """Coefficients, which `residual_basis` turns into nodal values."""
    residual_basis: Array | None
    squares: Array
    marking: Array
    cell_names: Names
    facet_names: Names
    field_names: Sequence[str]
    unbounded: Field
    """The solution before it was brought within `Method.bounds`."""
    name: str = ONLY

    @property
    def own_fields(self) -> dict[str, Field]:
        """Those of the grid that hold this species' state."""
        fields = self.grid.fields
        return {name: fields[name] for name in fields if name.endswith(f": {self.name})")}


@dataclass(kw_only=True)
class Level(Figures):
    """One solved level. The functions are built on first use, which is collective."""

    state: State = field(repr=False)
    enriched: Field | None = field(default=None, repr=False)
    surplus: Array | None = field(default=None, repr=False)
    """The L² indicator of the owned cells, on levels that have `l2_estimate`."""
    too_coarse: Array | None = field(default=None, repr=False)
    """The owned cells that are much larger than a feature of the data."""
    allowed_range: tuple[float, float] | None = None
    """On the last level, the values that the maximum principle allows."""
    needed_dofs: float | None = None
    """On a last level that misses the accuracy or the tolerance, about how many would meet it."""
    stream_coordinates: Field | None = field(default=None, repr=False)
    """In which to partition the next mesh."""
    shapes: list[Field] = field(default_factory=list, repr=False)
    """Functions of order one that stretched cells must suit; by default the solution."""
    reach: float = 0.0
    """How far outside a cell, in its heights, a probe may be: curved walls bulge."""
    answers: Mapping[str, Callable[[], Any]] = field(default_factory=dict, repr=False)
    """How to compute `balance`, `integrals` and `flux`. A loaded level has none."""
    rounding: float = 0.0
    """An `estimate` below this is zero."""
    finished: str | None = None
    """On the last level, why it is the last."""
    is_inner_step: bool = False
    """In time, whether more steps follow in the same window. Only the last has estimates."""
    is_output: bool = False
    """Whether the time is one of `Time.outputs`, or the end."""
    history: Sequence[Mapping[str, float | None]] = field(default=(), repr=False)
    """For a loaded result, the rows of all levels up to this one."""
    species: Mapping[str, "Level"] = field(default_factory=dict, repr=False)
    """With species, this level has the dofs of all, the errors of the worst, and else the first."""

    @property
    def parts(self) -> list["Level"]:
        """The species, or without any this level alone."""
        return list(self.species.values()) or [self]

    @property
    def weight(self) -> float:
        """What makes squared errors relative."""
        size = self.l2_norm or max(-self.u_min, self.u_max) * math.sqrt(self.volume)
        return size**-2 if size > 1e-150 else 0.0

    def row(self) -> dict[str, float | None]:
        """The numbers by name."""
        row = super().row()
        for name, level in self.species.items():
            own = level.row()
            row |= {f"{name}.{key}": own[key] for key in OWN_FIGURES if key in own}
        return row

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.state.grid.mesh

    @cached_property
    def solution(self) -> dolfinx.fem.Function:
        """u in the continuous trial space."""
        return to_function(self.mesh, self.state.solution, self.state.name, continuous=True)

    @cached_property
    def indicator(self) -> dolfinx.fem.Function:
        """η_T, whose squares sum to the square of the estimate."""
        return to_function(self.mesh, Field(np.sqrt(self.state.squares)[:, None], 0), "indicator")

    @cached_property
    def residual(self) -> dolfinx.fem.Function | None:
        """The residual representative ε; plain CIP has none."""
        residual, basis = self.state.residual, self.state.residual_basis
        if residual is None or basis is None:
            return None
        return to_function(self.mesh, Field(residual.values @ basis, residual.degree), "residual")

    @cached_property
    def enriched_solution(self) -> dolfinx.fem.Function | None:
        """θ_h, with `Method(saturation=True)`."""
        return self.enriched and to_function(self.mesh, self.enriched, "theta")

    @cached_property
    def domain(self) -> Domain:
        """This level's mesh with its tags, names and fields."""
        state = self.state
        return to_domain(state.grid, state.cell_names, state.facet_names, state.field_names)

    @cached_property
    def balance(self) -> Balance | None:
        """The fluxes through the tagged boundaries, and what they add up to."""
        return self.answers["balance"]() if self.answers else None

    @cached_property
    def integrals(self) -> dict[str, float]:
        """The values of `Problem.integrals`."""
        return self.answers["integrals"]() if self.answers else {}

    @cached_property
    def flux(self) -> dolfinx.fem.Function | None:
        """b u - κ∇u in the middle of each cell."""
        if not self.answers:
            return None
        return to_function(
            self.mesh, Field(self.answers["flux"](), 0, (self.state.grid.dim,)), "flux"
        )

    def probe(self, points: Sequence[Sequence[float]]) -> list[float]:
        """u at points of the closed domain. Collective."""
        return probe(self.state.grid, self.state.solution, points, self.reach)


def plain_level(
    system: System, domain: Domain, name: str, u: Field, unbounded: Field, squares: Array
) -> Level:
    """With what follows from the solution and its indicator alone. Collective."""
    grid, comm = system.stage.grid, system.stage.grid.comm
    names = (domain.cell_names, domain.facet_names, list(domain.fields))
    dofs, volume = system.trial.blocks[0].cell_dofs, total(comm, system.stage.volumes)
    return Level(
        state=State(grid, u, dofs, None, None, squares, squares, *names, unbounded, name),
        level=0,
        cells=int(grid.cell_map.size_global),
        dofs=system.trial.size,
        trial_dofs=system.trial.size,
        estimate=math.sqrt(total(comm, squares)),
        u_min=smallest(comm, u.values),
        u_max=largest(comm, u.values),
        u_mean=total(comm, system.stage.integrals(u)) / volume,
        volume=volume,
        iterations=0,
        imbalance=grid.imbalance(),
        ghosts=total(comm, grid.cell_map.num_ghosts) / grid.cell_map.size_global,
    )
