"""One look at the data on the given mesh: their scales, and whether the problem makes sense."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.errors import InputError, format_point, warn
from hpc_asfem.grid import simplex
from hpc_asfem.model.binding import zero_if_nan
from hpc_asfem.model.checks import (
    check_anchors,
    check_entries,
    check_inflow,
    check_source,
    check_way_out,
)
from hpc_asfem.model.data import Data
from hpc_asfem.model.expressions import components
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, collectively, reduce_array

# The data are sampled on this many cells at a time, which keeps the samples within the cache.
_CELLS_AT_A_TIME = 8192
# A tensor may be skew or negative by this share of its size, through the rounding of its entries.
_NOISE = 1e-10
# Up to this Péclet number of the whole domain, an ILU along the flow gains too little from the
# flow.
_DIFFUSIVE = 30


@dataclass(frozen=True)
class Survey:
    """Extremes of the coefficients, and the boundary facets through which flow enters."""

    speed: float
    least_reaction: float
    """μ₀ = min(μ - ½ div b)."""
    least_diffusion: float
    diffusion: float
    diagonal: float
    is_inflow: Array
    is_unique: bool
    """Whether anything ties u down."""

    def sigma(self, share_of_flow: float) -> float:
        """The weight of the L² term in the test norm, with this much of |b| / L in its floor."""
        floor = share_of_flow * self.speed / self.diagonal + self.least_diffusion / self.diagonal**2
        return max(self.least_reaction, floor) or self.diffusion / self.diagonal**2

    @property
    def diffusion_dominates(self) -> bool:
        return self.speed * self.diagonal < _DIFFUSIVE * self.diffusion


def survey(data: Data, snapshot: Snapshot) -> Survey:
    """Refuse data that cannot be solved for, and warn of doubtful ones. Collective."""
    comm, grid = data.comm, snapshot.grid
    if data.is_axisymmetric and (least := grid.bounds[0][1]) < -1e-12 * snapshot.diagonal:
        raise InputError(
            f"mesh.axisymmetric: the radius y falls to {least:.4g}. Mesh only the half with y ≥ 0."
        )
    _check_thickness(data, snapshot)
    sampler = _sampler(data, snapshot)
    highest, reacts = np.full(7, -np.inf), np.zeros(grid.owned, bool)
    with collectively(comm):
        for start in range(0, grid.owned, _CELLS_AT_A_TIME):
            samples = sampler(part := slice(start, start + _CELLS_AT_A_TIME))
            reacts[part] = samples["reaction"].any(axis=(0, 1))
            highest = np.maximum(highest, _extremes(samples, data, grid.vertices[part]))
    speed, growth, negated_diffusion, diffusion, reaction, has_source, own_growth = reduce_array(
        comm, highest, MPI.MAX
    ).tolist()

    is_inflow = _find_inflow(data, snapshot, speed)
    check_entries(data, snapshot)
    if not has_source and data.is_steady and not data.unknowns.used_in(data.own_source):
        check_source(data, snapshot)
    check_inflow(data, snapshot, is_inflow)
    if data.is_steady:
        check_way_out(data, snapshot, speed)
    if snapshot.flow and (well_points := snapshot.wells):
        reacts[well_points.cells[data.wells.at(snapshot.time)[0][well_points.wells] > 0]] = True
    is_unique = (
        not data.is_steady or data.feeds_back or check_anchors(data, snapshot, is_inflow, reacts)
    )
    least = max(-negated_diffusion, 0)
    result = Survey(speed, -growth, least, diffusion, snapshot.diagonal, is_inflow, is_unique)
    # A computed flow is never quite free of divergence; the balance shows what that costs.
    growth = own_growth if data.flow or data.binder.has_field(data.velocity) else growth
    if data.is_steady and growth > 1e-6 * (speed / snapshot.diagonal + reaction):
        warn(
            f"{data.keys.prefix}reaction - div(velocity)/2 falls to {-growth:.3g}. Below zero the "
            "problem may be ill-posed, or u may grow for ever in place of reaching this steady "
            "state. Check that the run converges, and that u has the sign that you expect."
        )
    return result


def _sampler(data: Data, snapshot: Snapshot) -> Callable[[slice], dict[str, Array]]:
    """Compile a function that samples the data on some cells, as (components, points, cells).

    Data that are constant by cell are sampled at one point. The velocity itself is included only
    if it is not finite. Collective.
    """
    columns: dict[str, list[Any]] = {
        "divergence": [zero_if_nan(data.divergence(data.velocity))],
        "reaction": [data.reaction, data.decay + data.exchanges.evaporation],
        "diffusion": components(data.molecular_diffusion),
        "source": [data.source],
        "exact": [0 if data.exact is None else data.exact],
        **{key: [length] for key, length in data.dispersivities.items()},
        **({} if data.is_steady else {"capacity": [data.capacity]}),
    }
    vector = ufl.as_vector([entry for entries in columns.values() for entry in entries])
    points = data.sample_points[: 1 if polynomial_degree(vector) == 0 else None]
    kernel, slots = data.binder.sampler(vector, points), snapshot.grid.cell_slots()
    ends = np.cumsum([len(entries) for entries in columns.values()])

    def sample(part: slice) -> dict[str, Array]:
        found, speeds = {}, np.array([each[None, part] for each in snapshot.speeds])
        if not np.isfinite(speeds).all():
            found["velocity"] = data.velocity_samples(snapshot.cells, slots[part]).T
        rows = np.split(kernel(snapshot.cells, slots[part]).T.copy(), ends)
        return found | dict(zip(columns, rows, strict=False), speeds=speeds)

    return sample


def _extremes(samples: dict[str, Array], data: Data, vertices: Array) -> list[float]:
    """Maxima of |b|, ½ div b - μ, -κ, κ, |μ|, |f| and -μ as it was given."""

    def refuse(key: str, bad: Array, fault: str) -> None:
        if bad.any():
            cell, point = np.argwhere(bad.T)[0]
            place = simplex.barycentric(data.sample_points)[point] @ vertices[cell, :, : data.dim]
            raise InputError(
                f"{data.keys(f'equation{key}')}: {fault.format(format_point(np.round(place, 5)))}"
            )

    for key, values in samples.items():
        refuse(
            ".velocity" if key in ("divergence", "speeds") else f".{key}",
            ~np.isfinite(values).all(axis=0),
            "it is not finite near {}. Look there for a division by zero, an overflow, or "
            "the root of a negative number.",
        )
    for key in data.dispersivities:
        refuse(f".{key}", samples[key][0] < 0, "it is negative near {}. Give a length.")
    if "capacity" in samples:
        refuse(".capacity", samples["capacity"][0] <= 0, "it must be positive, but is not near {}.")

    slowest, speeds = samples["speeds"]
    least = most = samples["diffusion"][0]
    if len(entries := samples["diffusion"]) > 1:
        tensors = entries.reshape(data.dim, data.dim, *entries.shape[1:])
        skew = np.abs(tensors - tensors.swapaxes(0, 1)).max(axis=(0, 1))
        fault = "the tensor is not symmetric near {}. Make it symmetric."
        refuse(".diffusion", skew > _NOISE * np.abs(entries).max(axis=0), fault)
        least, *_, most = np.linalg.eigvalsh(tensors.T).T
    if data.dispersivities:  # Its eigenvalues lie between these.
        lengths = np.array([samples[key][0] for key in data.dispersivities][: data.dim])
        least, most = least + lengths.min(axis=0) * slowest, most + lengths.max(axis=0) * speeds
    allowed = "positive" if data.is_head else "zero or more"
    fault = f"it is negative near {{}}. Make it, or a tensor's eigenvalues, {allowed}."
    refuse(".diffusion", least < -_NOISE * np.abs(most), fault)

    reactions, decays = samples["reaction"]
    if not data.feeds_back and "capacity" not in samples:
        is_idle = ~(speeds.any(axis=0) | reactions.any(axis=0) | most.any(axis=0))
        if data.is_head:
            refuse(".diffusion", is_idle[None], "it is zero near {}. Make it positive.")
        fault = "velocity, reaction and diffusion are all zero near {}, so nothing determines u "
        refuse("", is_idle[None], fault + "there. Make one of them nonzero.")
    growth, source = samples["divergence"][0] / 2 - reactions, samples["source"]
    extremes = (speeds, growth, -least, most, np.abs(reactions), np.abs(source), -decays)
    return [float(values.max()) for values in extremes]


def _check_thickness(data: Data, snapshot: Snapshot) -> None:
    if data.is_layer and snapshot.weights is not None:
        with collectively(data.comm):
            is_bad = ~(np.isfinite(snapshot.weights) & (snapshot.weights > 0))
            for point in snapshot.grid.vertices[np.nonzero(is_bad)][:1, : data.dim]:
                raise InputError(
                    f"mesh.thickness: it must be positive, but is not near {format_point(point)}."
                )


def _find_inflow(data: Data, snapshot: Snapshot, top_speed: float) -> Array:
    """Whether b·n in the middle of a boundary facet is negative by more than noise.

    Noise is 0.1 % of the speed nearby, and up to a tenth of it where b varies that much across the
    cell, as it does along a curved wall that straight facets approximate.
    """
    grid, dim = snapshot.grid, snapshot.grid.dim
    cells, facets = np.divmod(grid.facets.boundary[:, 0], dim + 1)
    velocities = data.velocity_samples(snapshot.cells, grid.facets.boundary)
    normals = -simplex.outward_normals(grid.vertices[cells], facets)
    middle = velocities[np.arange(len(cells)), dim + 1 + facets]
    speed = np.linalg.norm(velocities, axis=2).max(axis=1)
    variation = np.linalg.norm(velocities - middle[:, None], axis=2).max(axis=1)
    noise = 1e-5 * top_speed + 1e-3 * speed + np.minimum(0.1 * speed, variation)
    entering = np.einsum("ij,ij->i", middle, normals[:, :dim])
    if data.flow:
        areas, inflows = data.facet_integrals(snapshot, -data.normal_flow)
        entering = inflows / areas
    return entering > noise
