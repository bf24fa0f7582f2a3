"""What the adaptive loops yield: solved levels, and the points from which a run can go on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import dolfinx
import numpy as np

from hpc_asfem.estimators.budget import Budget
from hpc_asfem.estimators.figures import SENSITIVITY, Errors, GoalResult, Row
from hpc_asfem.estimators.reports import Reports
from hpc_asfem.grid.convert import Names, to_domain, to_function
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.probes import Located, locate_all, probe
from hpc_asfem.model.ranges import UNLIMITED, Range
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Domain
from hpc_asfem.state.state import State

T = TypeVar("T")
#: The columns of history.csv, and those that a run in time has besides.
COLUMNS = (
    *("level", "cells", "dofs", "trial_dofs", "estimate", "l2_error", "energy_error"),
    *("goal", "goal_estimate", "goal_error", "u_min", "u_max", "u_mean", "volume", "iterations"),
    *("seconds", "seconds_assemble", "seconds_solve", "seconds_estimate", "seconds_refine"),
    *("seconds_output", "seconds_errors", "energy_error_absolute", "goal_adjoint", "saturation"),
    *("inner_iterations", "imbalance", "peak_memory_mb", "l2_estimate", "boundary_misfit"),
    *("coarse_cells", "seconds_l2", "ghosts", "newton_steps", "degree", "baseline", "accuracy"),
)
COLUMNS_IN_TIME = (
    *("time", "steps", "time_step", "next_step", "mass", "storage"),
    *("l2_norm", "space_error", "time_error"),
)
#: The columns that each species has for itself, as NAME.COLUMN.
OWN_COLUMNS = (
    *("estimate", "l2_estimate", "l2_error", "energy_error", "u_min", "u_max", "u_mean"),
    *("mass", "storage", "l2_norm", "space_error", "time_error", "baseline", "accuracy"),
)


def of_species(row: Row, name: str, count: int) -> dict[str, Any]:
    """One species' own figures, from the row of a level that has `count` of them."""
    own = {key: row[f"{name}.{key}"] for key in OWN_COLUMNS if f"{name}.{key}" in row}
    return own | {key: row[key] // count for key in ("dofs", "trial_dofs") if key in row}


def filled(kind: Callable[..., T], stored: Mapping[str, Any]) -> T:
    """Build a dataclass from those entries of a mapping that are its fields."""
    names: Any = getattr(kind, "__dataclass_fields__", ())
    return kind(**{name: value for name, value in stored.items() if name in names})


@dataclass(kw_only=True)
class Size:
    """The mesh and the spaces of a level."""

    level: int
    cells: int = 0
    dofs: int = 0
    trial_dofs: int = 0
    degree: int | None = None
    coarse_cells: int = 0
    imbalance: float = 1.0
    ghosts: float = 0.0


@dataclass(kw_only=True)
class Values:
    """The range and the amount of a solution."""

    u_min: float = math.nan
    u_max: float = math.nan
    u_mean: float = math.nan
    volume: float = math.nan
    mass: float = 0.0
    storage: float = 0.0
    budget: Budget | None = None
    """In time, the balance since the start."""
    allowed_range: Range | None = None
    """The values that the maximum principle allows."""
    bounds: Range | None = None
    """The bounds that all reported values are kept within."""


@dataclass(kw_only=True)
class Cost:
    """What a level has taken. `seconds` is the time since the start, and the rest are phases."""

    iterations: int = 0
    inner_iterations: int = 0
    newton_steps: int = 0
    seconds: float = 0.0
    seconds_assemble: float = 0.0
    seconds_solve: float = 0.0
    seconds_estimate: float = 0.0
    seconds_l2: float = 0.0
    seconds_refine: float = 0.0
    seconds_output: float = 0.0
    seconds_errors: float = 0.0
    peak_memory_mb: float = 0.0


@dataclass(kw_only=True)
class TimeStep:
    """The place of a level among the steps of a run in time."""

    steps: int = 0
    time_step: float = 0.0
    next_step: float = 0.0
    is_inner_step: bool = False
    """Whether more steps follow in the same window. Only the last has `l2_estimate`."""
    is_output: bool = False
    """Whether the time is one of `Time.outputs`, or the end."""


@dataclass(kw_only=True)
class Outcome:
    """How a run has ended. Only its last level has anything here."""

    finished: str | None = None
    """The stopping rule that the level has met."""
    missed: Sequence[str] = ()
    """The keys whose aims the run has not met."""
    held_by: Sequence[str] = ()
    """The keys of the limits that kept it from those aims."""
    needed_dofs: float | None = None
    """About how many dofs would meet them."""


@dataclass
class CellData:
    """The arrays that a level has on each cell, besides its solution."""

    dofs: Array
    """Which of the solution's values belong to the same node."""
    squares: Array
    marking: Array
    residual: Array | None = None
    """The coefficients of ε."""
    residual_basis: tuple[Array, int] | None = None
    """A matrix that turns those into values at the nodes of a degree, and that degree."""
    theta: Field | None = None


class Labels(NamedTuple):
    """What the given `Domain` calls its tags and its fields."""

    cell_names: Names
    facet_names: Names
    field_names: Sequence[str]


_PARTS: dict[str, Any] = {
    "size": Size,
    "values": Values,
    "errors": Errors,
    "goal_result": GoalResult,
    "cost": Cost,
    "step": TimeStep,
    "outcome": Outcome,
}
_PART_WITH = {each.name: part for part, kind in _PARTS.items() for each in fields(kind)}
_REPORTS = (
    *("balance", "flux_errors", "integral_errors", "well_errors"),
    *("balance_errors", "budget_errors"),
)


@dataclass(kw_only=True, repr=False, eq=False)
class Level:
    """One solved level, or one step in time.

    Its figures stand in parts, and each is an attribute of the level too: `level.dofs` is
    `level.size.dofs`. Functions and reports are built on first use, which is collective.
    """

    size: Size
    values: Values
    errors: Errors
    goal_result: GoalResult
    cost: Cost
    step: TimeStep
    outcome: Outcome
    state: State
    labels: Labels
    cell_data: CellData
    reports: Reports | None = None
    """A loaded level has none, as they need the problem's data."""
    limiter: Callable[[], Field] | None = None
    """This limits the field to a proved range. It is None for other bounds, or none."""
    control: dict[str, Any] | None = None
    """At the end of a window in time, the stored `Progress` that steers the next."""
    history: Sequence[Row] = ()
    """For a loaded result, the rows of all levels up to this one."""
    is_reported: bool = True
    """This is false if the level was loaded from a restart alone, and so has few figures."""
    species: Mapping[str, "Level"] = field(default_factory=dict)
    """With species, this level has the dofs of all, the errors of the worst, and else the first."""

    @classmethod
    def from_row(cls, row: Row, **rest: Any) -> "Level":
        """Build a level with the figures of a stored row."""
        return cls(**{part: filled(kind, row) for part, kind in _PARTS.items()}, **rest)

    def __getattr__(self, name: str) -> Any:
        if name in _PART_WITH:
            return getattr(getattr(self, _PART_WITH[name]), name)
        if name in _REPORTS:
            return self.reports and getattr(self.reports, name)
        raise AttributeError(f"a Level has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"Level({self.row()})"

    @property
    def time(self) -> float | None:
        return self.state.time

    @property
    def parts(self) -> list["Level"]:
        """The species, or without any this level alone."""
        return list(self.species.values()) or [self]

    def row(self) -> dict[str, Any]:
        """The columns of history.csv."""
        columns = COLUMNS if self.time is None else COLUMNS + COLUMNS_IN_TIME
        row = {column: getattr(self, column) for column in columns}
        for name, own in self.species.items():
            row |= {f"{name}.{key}": getattr(own, key) for key in OWN_COLUMNS if key in columns}
        if self.time is None:
            row |= {SENSITIVITY + name: value for name, value in self.sensitivities.items()}
        return row

    @property
    def restart(self) -> "Restart":
        """The point from which a run goes on after this level."""
        number, level = (self.level + 1, self) if self.is_reported else (self.level, None)
        return Restart(
            self.state, self.labels, self.control, number, self.step, self.dofs, self.seconds, level
        )

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.state.grid.mesh

    @cached_property
    def domain(self) -> Domain:
        """This level's mesh with its tags, names and fields."""
        return to_domain(self.state.grid, *self.labels)

    @cached_property
    def nodal_values(self) -> Field:
        """u as it is written to files: within its bounds, and with its mass. Collective."""
        return self.limiter() if self.limiter else self.state.solution

    @cached_property
    def solution(self) -> dolfinx.fem.Function:
        """u in the continuous trial space."""
        return to_function(self.mesh, self.nodal_values, self.state.name, continuous=True)

    @cached_property
    def indicator(self) -> dolfinx.fem.Function:
        """η_T, whose squares sum to the square of the estimate."""
        values = np.sqrt(self.cell_data.squares)[:, None]
        return to_function(self.mesh, Field(values, 0), "indicator")

    @cached_property
    def residual(self) -> dolfinx.fem.Function | None:
        """The residual representative ε; plain CIP has none."""
        cells = self.cell_data
        if cells.residual is None or cells.residual_basis is None:
            return None
        basis, degree = cells.residual_basis
        return to_function(self.mesh, Field(cells.residual @ basis, degree), "residual")

    @cached_property
    def enriched_solution(self) -> dolfinx.fem.Function | None:
        """θ_h, with `Method(saturation=True)`."""
        return self.cell_data.theta and to_function(self.mesh, self.cell_data.theta, "theta")

    @property
    def integrals(self) -> dict[str, float]:
        """The values of `Problem.integrals`."""
        return self.reports.integrals if self.reports else {}

    @cached_property
    def flux(self) -> dolfinx.fem.Function | None:
        """b u - κ∇u in the middle of each cell."""
        if self.reports is None:
            return None
        values = Field(self.reports.cell_fluxes(), 0, (self.state.grid.dim,))
        return to_function(self.mesh, values, "flux")

    @property
    def head_values(self) -> Field | None:
        flow = self.reports.system.snapshot.flow if self.reports else None
        return flow.head if flow else None

    @cached_property
    def head(self) -> dolfinx.fem.Function | None:
        """The head of a `Flow`. If no boundary gives a head, its mean is zero."""
        head = self.head_values
        return head and to_function(self.mesh, head, "head", continuous=True)

    @property
    def reach(self) -> float:
        """How far outside a cell, in its heights, a probe may be, as curved walls bulge."""
        return self.reports.estimator.scheme.data.reach if self.reports else 0.0

    def probe(self, points: Sequence[Sequence[float]]) -> list[float]:
        """u at points of the closed domain. Collective."""
        return self.within_bounds(probe(self.state.grid, self.state.solution, points, self.reach))

    def probe_errors(
        self, points: Sequence[Sequence[float]] | Array, found: Located | None = None
    ) -> list[float] | None:
        """Estimate the absolute errors of the values that `probe` gives. Collective."""
        if not len(points):
            return []
        if not (self.reports and (comparison := self.reports.comparison)):
            return None
        found = found or locate_all(self.state.grid, "output.probes", points, self.reach)
        errors = self.reports.estimator.numbers.at(comparison, np.array(points, float), found)
        return list(errors.tolist())

    def within_bounds(self, values: Sequence[float] | Array) -> list[float]:
        """Clip values of the solution. The true ones lie within the bounds, so none gets worse."""
        return list(np.clip(values, *(self.bounds or UNLIMITED)).tolist())


@dataclass(frozen=True)
class Restart:
    """All that a run needs to go on, which is what a checkpoint holds.

    A run in time yields these on their own while it has no new level to give: as it repeats its
    steps, or seeks the mesh for a goal.
    """

    state: State
    labels: Labels
    control: dict[str, Any] | None
    """In time, the stored `Progress`."""
    number: int
    """The number that the next level will have."""
    step: TimeStep
    dofs: int
    seconds: float
    level: Level | None = None
    """The level that has just been given, if there is one."""
    remark: str | None = None
    """What the run has found on the way, for the user."""
