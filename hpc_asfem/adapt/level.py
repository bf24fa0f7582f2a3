"""What the adaptive loop yields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from hpc_asfem.estimators.balance import Balance
from hpc_asfem.estimators.budget import Budget
from hpc_asfem.grid.convert import Names, to_domain, to_function
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.probes import Located, locate_all, probe
from hpc_asfem.model.ranges import UNLIMITED
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Domain
from hpc_asfem.state.state import State

#: The figures that each species has for itself, as NAME.FIGURE in a row.
OWN_FIGURES = (
    *("estimate", "l2_estimate", "l2_error", "energy_error", "u_min", "u_max", "u_mean"),
    *("mass", "storage", "l2_norm", "space_error", "time_error", "baseline", "accuracy"),
)
#: Before a parameter's name in the row of a steady level.
SENSITIVITY = "sensitivity."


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
    degree: int | None = None
    baseline: float | None = None
    accuracy: float | None = None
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

    @property
    def error(self) -> float | None:
        """What `Adapt.accuracy` is compared with. Older results have no baseline."""
        return self.l2_estimate if self.accuracy is None else self.accuracy

    @property
    def signal(self) -> float:
        """The norm of u less its baseline."""
        return self.l2_norm * ((self.l2_estimate or 0) / self.accuracy if self.accuracy else 1)

    def row(self) -> dict[str, float | None]:
        """The numbers by name."""
        names = [column.name for column in fields(Figures)]
        end = names.index("time") if self.time is None else len(names)
        return {name: getattr(self, name) for name in names[:end]}


class Labels(NamedTuple):
    """What the given `Domain` calls its tags and its fields."""

    cell_names: Names
    facet_names: Names
    field_names: Sequence[str]


@dataclass(kw_only=True)
class Level(Figures):
    """One solved level. The functions are built on first use, which is collective."""

    state: State = field(repr=False)
    labels: Labels = field(repr=False)
    cell_dofs: Array = field(repr=False)
    """Which of the solution's values belong to the same node."""
    squares: Array = field(repr=False)
    marking: Array = field(repr=False)
    residual_coefficients: Array | None = field(default=None, repr=False)
    residual_basis: tuple[Array, int] | None = field(default=None, repr=False)
    """It turns those into values at the nodes of a degree."""
    enriched: Field | None = field(default=None, repr=False)
    control: dict[str, Any] | None = field(default=None, repr=False)
    """At the end of a window in time, what steers the next."""
    allowed_range: tuple[float, float] | None = None
    """The values that the maximum principle allows."""
    bounds: tuple[float, float] | None = None
    """The bounds that all reported values are kept within."""
    limiter: Callable[[], Field] | None = field(default=None, repr=False)
    """The function that limits the field to a proved range. None for other bounds, or none."""
    needed_dofs: float | None = None
    """On a last level that misses the accuracy or the tolerance, about how many would meet it."""
    missed: Sequence[str] = ()
    """On a last level, the keys whose aims it has not met."""
    held_by: Sequence[str] = ()
    """The keys of the limits that kept it from those aims."""
    goal_aim: float = 0.0
    """The `goal_estimate` that `Goal.accuracy` asks for."""
    sensitivities: Mapping[str, float] = field(default_factory=dict)
    """The goal's derivative by each of `Goal.sensitivities`. In time, on the last level."""
    sensitivity_errors: Mapping[str, float] = field(default_factory=dict)
    """The estimated absolute errors of `sensitivities`."""
    is_settled: bool = True
    """Whether the goal and its sensitivities have been checked against a coarser mesh."""
    budget: Budget | None = None
    """In time, the balance since the start."""
    remark: str | None = None
    """On a repeat, what the run has found on the way."""
    reach: float = 0.0
    """How far outside a cell, in its heights, a probe may be: curved walls bulge."""
    answers: Mapping[str, Callable[..., Any]] = field(default_factory=dict, repr=False)
    """How to compute `balance`, `integrals`, `flux` and errors. A loaded level has none."""
    finished: str | None = None
    """On the last level, why it is the last."""
    is_inner_step: bool = False
    """In time, whether more steps follow in the same window. Only the last has estimates."""
    is_output: bool = False
    """Whether the time is one of `Time.outputs`, or the end."""
    is_repeat: bool = False
    """Whether a run that has started again has yet to pass this time. `solve` gives none such."""
    history: Sequence[Mapping[str, float | None]] = field(default=(), repr=False)
    """For a loaded result, the rows of all levels up to this one."""
    species: Mapping[str, "Level"] = field(default_factory=dict, repr=False)
    """With species, this level has the dofs of all, the errors of the worst, and else the first."""

    @property
    def parts(self) -> list["Level"]:
        """The species, or without any this level alone."""
        return list(self.species.values()) or [self]

    def carried_over(self) -> dict[str, Any]:
        """What a resumed run keeps of the figures and functions that it does not compute again."""
        return Figures.row(self) | {"residual_coefficients": self.residual_coefficients}

    def row(self) -> dict[str, float | None]:
        """The numbers by name."""
        row = super().row()
        for name, level in self.species.items():
            own = level.row()
            row |= {f"{name}.{key}": own[key] for key in OWN_FIGURES if key in own}
        return row | {SENSITIVITY + name: value for name, value in self._steady_slopes.items()}

    @property
    def _steady_slopes(self) -> Mapping[str, float]:
        return self.sensitivities if self.time is None else {}

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.state.grid.mesh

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
        return to_function(self.mesh, Field(np.sqrt(self.squares)[:, None], 0), "indicator")

    @cached_property
    def residual(self) -> dolfinx.fem.Function | None:
        """The residual representative ε; plain CIP has none."""
        if self.residual_coefficients is None or self.residual_basis is None:
            return None
        basis, degree = self.residual_basis
        return to_function(self.mesh, Field(self.residual_coefficients @ basis, degree), "residual")

    @cached_property
    def enriched_solution(self) -> dolfinx.fem.Function | None:
        """θ_h, with `Method(saturation=True)`."""
        return self.enriched and to_function(self.mesh, self.enriched, "theta")

    @cached_property
    def domain(self) -> Domain:
        """This level's mesh with its tags, names and fields."""
        return to_domain(self.state.grid, *self.labels)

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

    @cached_property
    def flux_errors(self) -> dict[str, float] | None:
        """The estimated absolute errors of `balance.fluxes`. They need u⁺, as do the next."""
        way = self.answers.get("flux errors")
        return way(self.balance.fluxes) if way and self.balance else None

    @cached_property
    def balance_errors(self) -> dict[str, Any] | None:
        """The errors of the other lines of `balance`, by the names of its attributes."""
        way = self.answers.get("balance errors")
        return way(self.balance) if way else None

    @cached_property
    def budget_errors(self) -> dict[str, Any] | None:
        """The errors of the lines of `budget`, by the names of its attributes."""
        way = self.answers.get("budget errors")
        return way(self.budget) if way else None

    @cached_property
    def integral_errors(self) -> dict[str, float] | None:
        """The estimated absolute errors of `integrals`."""
        is_known = "integral errors" in self.answers
        return self.answers["integral errors"](self.integrals) if is_known else None

    @cached_property
    def well_errors(self) -> dict[str, float] | None:
        """The estimated absolute errors of `balance.wells`."""
        return self.answers["well errors"]() if "well errors" in self.answers else None

    @cached_property
    def head(self) -> dolfinx.fem.Function | None:
        """The head of a `Flow`. If no boundary gives a head, its mean is zero."""
        head = self.answers["head"]() if self.answers else None
        return head and to_function(self.mesh, head, "head", continuous=True)

    def probe_errors(
        self, points: Sequence[Sequence[float]] | Array, found: Located | None = None
    ) -> list[float] | None:
        """Estimate the absolute errors of the values that `probe` gives. Collective."""
        if "point errors" not in self.answers or not len(points):
            return None if len(points) else []
        found = found or locate_all(self.state.grid, "output.probes", points, self.reach)
        errors: list[float] = self.answers["point errors"](np.array(points, float), found).tolist()
        return errors

    def probe(self, points: Sequence[Sequence[float]]) -> list[float]:
        """u at points of the closed domain. Collective."""
        return self.within_bounds(probe(self.state.grid, self.state.solution, points, self.reach))

    def within_bounds(self, values: Sequence[float] | Array) -> list[float]:
        """Clip values of the solution. The true ones lie within the bounds, so none gets worse."""
        clipped: list[float] = np.clip(values, *(self.bounds or UNLIMITED)).tolist()
        return clipped
