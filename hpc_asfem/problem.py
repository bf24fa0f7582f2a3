"""What to solve: -div(κ∇u) + b·∇u + μu = f with its domain, boundary data and goal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from itertools import compress
from numbers import Real
from typing import Any, TypeAlias

import mpi4py.MPI  # noqa: F401  (the binary wheel needs MPI loaded first)

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hpc_asfem.errors import InputError
from hpc_asfem.groundwater import Exchange, Fixed, Flow, Package, StoredFlow, Well
from hpc_asfem.settings import (
    GOAL_ONLY,
    check_accuracy,
    check_choice,
    check_flag,
    checked_number,
    refuse_clashes,
)

Tag: TypeAlias = str | int
#: A number, a UFL expression, a (nested) sequence of them, a mapping from cell tags to those,
#: or a function from each level's `Domain` to a DOLFINx function or UFL expression on its mesh.
Coefficient: TypeAlias = Any
CONDITIONS = ("value", "flux", "transfer", "feed")
# Outputs that differ by less than this share of their time are one, and no pulse may be shorter.
SAME_TIME = 1e-10
# Nearer to zero than this share of the run, a time is no better resolved than one at that distance,
# because a step must be allowed to fail at some length.
_NEAR_ZERO = 1e-14
# Larger counts are taken for mistakes, as such a run would hardly end.
MAX_STEPS, MAX_SPECIES = 10_000_000, 200


def _symbol_space(mesh: dolfinx.mesh.Mesh, degree: int) -> Any:
    """Give the UFL space of a scalar symbol, which has no dofs of its own."""
    element = basix.ufl.element("DG", mesh.basix_cell(), degree)
    return ufl.FunctionSpace(mesh.ufl_domain(), element)


class NormalVelocity(ufl.Coefficient):
    """Stands for b·n until the problem's velocity is put in its place."""


def normal_velocity(mesh: dolfinx.mesh.Mesh) -> Any:
    """b·n, for boundary data and goals; it works for a velocity given per region too."""
    return NormalVelocity(_symbol_space(mesh, 0))


class CellValues(ufl.Coefficient):
    """A polynomial on each cell, without the numbering and the copy that a function would need."""

    #: As (cells, nodes * components), ghost cells included.
    values: Any


#: What has values on a mesh.
FUNCTIONS = (dolfinx.fem.Function, CellValues)


class TimeSeries(ufl.Coefficient):
    """Stands for a number or a field that depends on the time; without a table, for t itself."""

    table: tuple[Any, Any] | None = None
    #: If there are any, the table holds their indices.
    functions: Sequence[Any] = ()

    def at(self, times: Any) -> Any:
        return times if self.table is None else np.interp(times, *self.table)


def current_time(mesh: dolfinx.mesh.Mesh) -> Any:
    """t, for the expressions of a problem with a `Time`."""
    return TimeSeries(_symbol_space(mesh, 0))


def time_series(mesh: dolfinx.mesh.Mesh, times: Sequence[float], values: Sequence[Any]) -> Any:
    """Linear between the times, and constant beyond them. A time that is repeated is a jump.

    The values are numbers, or functions of one space.
    """
    series = current_time(mesh)
    if any(isinstance(value, FUNCTIONS) for value in values):
        elements = {getattr(value, "ufl_element", lambda: None)() for value in values}
        if len(elements) > 1:
            raise InputError("a time series of functions needs them all in one space.")
        series = TimeSeries(ufl.FunctionSpace(mesh.ufl_domain(), elements.pop()))
        is_new = [not i or each is not values[i - 1] for i, each in enumerate(values)]
        series.functions, values = list(compress(values, is_new)), list(np.cumsum(is_new) - 1)
    series.table = (np.array(times, float), np.array(values, float))
    if len(times) != len(values) or not len(times) or not np.isfinite(series.table).all():
        raise InputError("a time series needs one finite value for each time, and at least one.")
    if (falls := np.diff(series.table[0]) < 0).any():
        raise InputError(f"the times go back after {times[falls.argmax()]:g}. Sort the rows.")
    return series


class Unknown(ufl.Coefficient):
    """Stands for a species, or without a name for what the equation that has it solves for."""

    species: str | None = None


def unknown(mesh: dolfinx.mesh.Mesh, species: str | None = None) -> Any:
    """u, or the species of this name, for coefficients that depend on the solution."""
    symbol = Unknown(_symbol_space(mesh, 1))
    symbol.species = species
    return symbol


@dataclass(frozen=True, kw_only=True)
class Time:
    """Adds `Problem.capacity` times ∂u/∂t to the equation. Without `step`, steps are chosen."""

    end: float
    start: float = 0.0
    initial: Coefficient = 0
    step: float | None = None
    outputs: Sequence[float] = ()
    """Times that steps land on, besides the end."""
    probes: Sequence[Sequence[float]] = ()
    """Points whose curves in time must have the accuracy."""

    def __post_init__(self) -> None:
        for key in ("start", "end"):
            object.__setattr__(self, key, checked_number(f"time.{key}", getattr(self, key)))
        span = self.end - self.start
        if not span > 1e-6 * abs(self.end):
            raise InputError(
                f"time.end: {self.end:g} is not after time.start, {self.start:g}, or only within "
                "rounding. Give a later end."
            )
        step = span if self.step is None else checked_number("time.step", self.step, 1e-300)
        if span > MAX_STEPS * step:
            raise InputError(
                f"time.step: it makes {span / step:.3g} steps, and the limit is {MAX_STEPS:,}. "
                "Lengthen it, or leave it out so that the run chooses its steps."
            )
        if not isinstance(self.outputs, list | tuple | np.ndarray):
            raise InputError("time.outputs: give a list of times, as [2, 5, 10].")
        slack = SAME_TIME * max(abs(self.start), abs(self.end))
        for time in self.outputs:
            checked_number("time.outputs", time, self.start - slack, self.end + slack)
        # Times that differ by rounding are one time.
        times = np.sort(np.array(self.outputs, float)).clip(self.start, self.end)
        for end in (self.start, self.end):
            times[np.abs(times - end) <= SAME_TIME * self.magnitude(end)] = end
        is_new = np.diff(times, prepend=-np.inf) > SAME_TIME * self.magnitude(times)
        object.__setattr__(self, "outputs", tuple(times[is_new].tolist()))

    def magnitude(self, times: Any) -> Any:
        """What the rounding of each time is relative to: its own size, unless that is all but 0."""
        return np.maximum(np.abs(times), _NEAR_ZERO * (self.end - self.start))


@dataclass(frozen=True)
class Domain:
    """A mesh of intervals, straight triangles or tetrahedra, with its tags and fields.

    `cell_names` and `facet_names` give each name the tag values that it stands for, so names may
    overlap. A tag value also stands for itself. `shape` maps the straight cells onto curved ones,
    which refinement then follows. `rounding` is the relative precision of the coordinates.
    `times` are those of a file's steps, and `series` has each field as a `time_series` over them.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None = None
    facet_tags: dolfinx.mesh.MeshTags | None = None
    cell_names: Mapping[Tag, int | Sequence[int]] = field(default_factory=dict)
    facet_names: Mapping[Tag, int | Sequence[int]] = field(default_factory=dict)
    fields: Mapping[str, dolfinx.fem.Function] = field(default_factory=dict)
    shape: dolfinx.fem.Function | None = None
    rounding: float = 1e-13
    times: Sequence[float] = ()
    series: Mapping[str, Any] = field(default_factory=dict)
    flow: StoredFlow | None = None
    is_axisymmetric: bool = False
    """Whether it is the half section of a wedge, and so makes its problems `axisymmetric`."""
    is_incompressible: bool = False
    """Whether its file says that the flow in its fields is free of divergence."""

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, dolfinx.mesh.Mesh):
            raise InputError(f"mesh: got a {type(self.mesh).__name__}. Pass a dolfinx.mesh.Mesh.")


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """One condition, on the facets with a tag in `on` and there at the points `where`.

    It is a `value` of u, a `flux` κ∇u·n, a `transfer` with -κ∇u·n = transfer (u - ambient), or a
    `feed`, of which |b·n| times enters. No flow crosses a `wall`, with or without a condition.
    """

    value: Coefficient = None
    flux: Coefficient = None
    on: Tag | Sequence[Tag] | None = None
    where: Any = None
    transfer: Coefficient = None
    ambient: Coefficient = None
    feed: Coefficient = None
    wall: bool = False
    key: InitVar[str] = "boundary"
    """What messages call this entry."""

    def __post_init__(self, key: str) -> None:
        check_flag(f"{key}.wall", self.wall)
        given = [kind for kind in CONDITIONS if getattr(self, kind) is not None]
        if len(given) > 1 or (self.wall and given == ["feed"]):
            raise InputError(
                f"{key}: it has `{given[0]}` and `{[*given, 'wall'][1]}`. Give one, not both."
            )
        if (self.transfer is None) != (self.ambient is None):
            raise InputError(f"{key}: `transfer` and `ambient` go together. Give the other too.")
        if not given and not self.wall:
            raise InputError(f"{key}: give it `value`, `flux`, `transfer`, `feed` or `wall`.")

    @property
    def kind(self) -> str:
        return next((kind for kind in CONDITIONS if getattr(self, kind) is not None), "wall")


@dataclass(frozen=True)
class Source:
    """A point that adds `rate` of u times volume in unit time."""

    at: Sequence[float]
    rate: Coefficient


@dataclass(frozen=True)
class Dispersion:
    """Lengths that, times the speed, add to the diffusion along the flow and across it."""

    longitudinal: Coefficient
    transverse: Coefficient = None
    """A column in 1D needs none."""
    vertical: Coefficient = None
    """In 3D, across the flow in z. By default, `transverse`."""


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The facets with a tag in `on` stand for the curve or surface where `zero` vanishes."""

    on: Tag | Sequence[Tag]
    zero: Any


@dataclass(frozen=True, kw_only=True)
class Goal:
    """weight·u `at` a point, its integral on cells or facets, or a linear form `functional(u)`."""

    over: str = "cells"
    on: Tag | Sequence[Tag] | None = None
    where: Any = None
    weight: Coefficient = 1
    mean: bool = False
    exact: float | None = None
    functional: Any = None
    flux: bool = False
    """Take the total outward flux through the facets in place of u."""
    at: Sequence[float] | None = None
    well: str | None = None
    """Take u in the water of this well, or in what this package takes."""
    species: str | None = None
    when: str | None = None
    """In time, "end" (the default) or "total", the integral over the run."""
    accuracy: float = 0.0
    """The relative error at which to stop. The goal then steers the run."""
    sensitivities: Mapping[str, Any] | Sequence[Any] = ()
    """The `Constant`s to take its derivatives by. Those of a list are named by their places."""
    key: InitVar[str] = "goal"
    """What messages call this entry."""

    def error_of(self, value: float) -> float | None:
        """Relative to `exact`, if that is known."""
        return None if self.exact is None else abs(value - self.exact) / (abs(self.exact) or 1)

    def clipped(self, value: float, bounds: tuple[float, float] | None) -> float:
        """Keep a value of this goal to what these bounds of u allow. A sum only keeps its sign."""
        is_of_u = isinstance(self.weight, Real) and not self.flux and self.functional is None
        if bounds is None or not is_of_u or self.weight != 1:
            return value
        low, high = bounds
        if self.when == "total" or not (self.mean or self.at or self.well):
            low, high = 0 if low >= 0 else -math.inf, 0 if high <= 0 else math.inf
        return float(min(max(value, low), high))

    def check_as_integral(self, name: str) -> None:
        for key in GOAL_ONLY:
            if getattr(self, key):
                raise InputError(f"output.integral.{name}: `{key}` is for a goal. Remove it.")

    def __post_init__(self, key: str) -> None:
        check_accuracy(f"{key}.accuracy", self.accuracy)
        check_choice(f"{key}.when", "end" if self.when is None else self.when, ("end", "total"))
        if self.at is not None:
            if not isinstance(self.at, list | tuple | np.ndarray) or not len(self.at):
                raise InputError(f"{key}.at: give a point, as [6, 0.5].")
            object.__setattr__(self, "at", [checked_number(f"{key}.at", x) for x in self.at])
        if self.at is not None or self.well is not None:
            others = ("functional", *["on", "where", "well"] * (self.at is not None))
            clashes = {name: getattr(self, name) is not None for name in others}
            clashes |= {"over": self.over != "cells", "mean": self.mean, "flux": self.flux}
            refuse_clashes(
                f"{key}.well: a well" if self.at is None else f"{key}.at: a point",
                {f"`{name}`": is_set for name, is_set in clashes.items()},
            )
        check_choice(f"{key}.over", self.over, ("cells", "boundary"))
        check_flag(f"{key}.flux", self.flux)
        if self.flux and (self.over != "boundary" or self.functional is not None):
            raise InputError(f'{key}.flux: a flux goes through facets. Set over = "boundary".')
        described = self.on is not None or self.where is not None or self.mean
        if self.functional is not None and described:
            raise InputError(
                f"{key}: a `functional` has its own region. Drop `on`, `where`, `mean`."
            )


@dataclass(frozen=True, kw_only=True)
class Species:
    """What it leaves out it takes from the `Problem`, whose `boundary` comes after its own."""

    velocity: Coefficient = None
    reaction: Coefficient = None
    diffusion: Coefficient = None
    source: Coefficient = None
    boundary: Sequence[Boundary] = ()
    exact: Coefficient = None
    sources: Sequence[Source] = ()
    dispersion: Dispersion | None = None
    conservative: bool | None = None
    capacity: Coefficient = None
    storage: Coefficient = None
    guess: Coefficient = None
    initial: Coefficient = None
    bounds: Sequence[float] | str | None = None
    """In place of `Method.bounds`."""
    mobile: bool = True
    """If false, it has no velocity, diffusion or boundary data."""


@dataclass(frozen=True)
class Problem:
    """A transport problem. Of `boundary`, the first entry that matches a facet holds."""

    domain: Domain | dolfinx.mesh.Mesh
    velocity: Coefficient = None
    reaction: Coefficient = 0
    diffusion: Coefficient = 0
    source: Coefficient = 0
    boundary: Sequence[Boundary] = ()
    exact: Coefficient = None
    goal: Goal | None = None
    sources: Sequence[Source] = ()
    dispersion: Dispersion | None = None
    conservative: bool = False
    """Solve with div(b u) in place of b·∇u."""
    axisymmetric: bool = False
    curves: Sequence[Curve] = ()
    integrals: Mapping[str, Goal] = field(default_factory=dict)
    """Reported, without steering the mesh."""
    time: Time | None = None
    capacity: Coefficient = 1
    storage: Coefficient = None
    """The amount in a unit of volume, as a function of `unknown`, in place of `capacity` u."""
    guess: Coefficient = None
    """Where Newton's method starts. By default, at the mean of the boundary values."""
    species: Mapping[str, Species] = field(default_factory=dict)
    thickness: Coefficient = None
    """The thickness of a 2D layer, or a 1D column's area. Integrals are then over the solid."""
    flow: Flow | None = None
    """In place of `velocity`."""
    wells: Sequence[Well] = ()
    exchanges: Sequence[Exchange] = ()
    packages: Sequence[Package] = ()
    fixed: Sequence[Fixed] = ()
    incompressible: bool | None = None
    """Remove the divergence that sampling has given `velocity`. By default, if its file says so."""

    @property
    def tagged_domain(self) -> Domain:
        """`domain`, whether or not it was given as a bare mesh."""
        return self.domain if isinstance(self.domain, Domain) else Domain(self.domain)

    @property
    def comm(self) -> Any:
        """The communicator of the mesh."""
        return self.tagged_domain.mesh.comm
