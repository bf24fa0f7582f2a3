"""What the adaptive loop yields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.estimators.balance import Balance
from hpc_asfem.grid.convert import Names, to_domain, to_function
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.probes import probe
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Domain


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

    @property
    def unknowns(self) -> Mapping[str, Field]:
        """The solution under its name."""
        return {"u": self.solution}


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

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.state.grid.mesh

    @cached_property
    def solution(self) -> dolfinx.fem.Function:
        """u in the continuous trial space."""
        return to_function(self.mesh, self.state.solution, "u", continuous=True)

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
