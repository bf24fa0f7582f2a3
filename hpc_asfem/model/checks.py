"""Whether the conditions and sources find their places, and determine u. All are collective."""

from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.subdivision import Subdivider, Subdivision
from hpc_asfem.errors import InputError, format_point, warn
from hpc_asfem.grid.components import components
from hpc_asfem.grid.grid import UNTAGGED, bounding_box
from hpc_asfem.model.binding import is_zero, is_zero_number
from hpc_asfem.model.conditions import admits_flow
from hpc_asfem.model.data import Data
from hpc_asfem.model.expressions import indicator
from hpc_asfem.model.snapshot import NO_ENTRY, Snapshot
from hpc_asfem.parallel import Array, distinct, total
from hpc_asfem.problem import Boundary

# An outflow below this share of the top speed counts as none, as the head is solved no better.
_LEAST_OUTFLOW = 1e-6


def check_entries(data: Data, snapshot: Snapshot) -> None:
    conditions = data.conditions
    _check_transfer(data, snapshot)
    used = distinct(data.comm, snapshot.entries)
    for index, entry in enumerate(conditions.entries):
        key, place = data.keys(f"boundary[{index}]"), conditions.places[index]
        if entry.on is not None:
            check_on_boundary(data, snapshot, f"{key}.on", entry.on)
        if any(name == f"{key}.where" for name, _ in data.binder.timed):
            continue
        if index not in used and place is not None and not _size(data, snapshot, "boundary", place):
            facets = "the boundary" if entry.on is None else f"the facets {entry.on!r}"
            raise InputError(
                f"{key}.where: it holds nowhere on {facets}"
                ", or at single points only. Compare it with the mesh that `check` shows."
            )
        holds = indicator(ufl.eq(conditions.index, index + 1))
        if index not in used and not _size(data, snapshot, "boundary", holds):
            if data.keys.own_entries is None or index < data.keys.own_entries:
                warn(f"{key} applies to no facet, because earlier entries come first.")
        elif not data.diffuses and entry.kind == "flux" and not is_zero_number(entry.flux):
            raise InputError(
                f"{key}.flux: only diffusion can carry it in, and there is none. Add diffusion or "
                "dispersion, or give a `feed` where water enters."
            )
        elif entry.kind in ("flux", "transfer") and not data.diffuses:
            warn(f"{key}.{entry.kind} has no effect, because there is no diffusion.")


def check_way_out(data: Data, snapshot: Snapshot, top_speed: float) -> None:
    """Refuse a steady case in which all the water evaporates, and nothing else removes u."""
    exchanges = data.exchanges
    if (
        is_zero(exchanges.evaporation)
        or (data.diffuses and any(map(_holds_u, data.conditions.entries)))
        or exchanges.zones.lines
        or not is_zero(data.own_decay)
        or data.feeds_back
        or (data.wells.at(None)[0] < 0).any()
        or any(line.takes and not is_zero(line.loss) for line in exchanges.waters)
    ):
        return
    areas, flows = data.facet_integrals(snapshot, data.normal_flow)
    if not total(data.comm, flows > _LEAST_OUTFLOW * top_speed * areas):
        name = next(line.name for line in exchanges.waters if not line.takes)
        raise InputError(
            f"{'flow' if data.flow else 'package'}: all the water leaves by '{name}' or in other "
            "ways that take no solute, so there is no steady state. Add [time], or set "
            "`takes = true`."
        )


def _holds_u(entry: Boundary) -> bool:
    """Tell whether an entry ties u to a level, given that there is diffusion."""
    return entry.kind in ("value", "transfer")


def check_source(data: Data, snapshot: Snapshot) -> None:
    """A source that is confined to some place must be found there."""
    source = data.own_source
    is_confined = polynomial_degree(source) is None or data.binder.interfaces.are_in(source)
    if not is_confined or data.binder.has_zero_factor(source):
        return
    if not _size(data, snapshot, "cell", source):
        raise InputError(
            f"{data.keys('equation.source')}: it is zero all over the mesh. Check its coordinates "
            "against those that `check` shows, or write 0."
        )


def _pieces(data: Data, snapshot: Snapshot, kind: str, datum: Any) -> Subdivision:
    """Subdivide roughly, but so as to find the datum however small its place is."""
    return snapshot.subdivide(kind, Subdivider(data.comm, data.domain, kind, [datum], 0.1, 5))


def _size(data: Data, snapshot: Snapshot, kind: str, datum: Any) -> float:
    """Estimate ∫|datum|. A datum that is a polynomial on each entity gives zero."""
    return _pieces(data, snapshot, kind, datum).sizes.sum()


def check_inflow(data: Data, snapshot: Snapshot, is_inflow: Array) -> None:
    is_known = data.conditions.of_facets(snapshot.entries, lambda e: admits_flow(e) or e.wall)
    lacks_value = is_inflow & ~is_known
    if total(data.comm, lacks_value) and not data.admits_clean_water:
        has_other = total(data.comm, snapshot.entries[lacks_value] != NO_ENTRY)
        raise InputError(
            f"{data.keys('boundary')}: flow enters without a value through "
            f"{describe_facets(data, snapshot, lacks_value)}. Add a [[boundary]] entry with a "
            f"`value` or a `feed` for them{', in place of the present one' if has_other else ''}. "
            "If they are walls through which a computed flow leaks, declare that with wall = true."
        )


def check_anchors(data: Data, snapshot: Snapshot, is_inflow: Array, reacts: Array) -> bool:
    """Each connected part needs a reaction or a condition that ties u down. False if none has."""
    grid, conditions = snapshot.grid, data.conditions
    admits = conditions.of_facets(snapshot.entries, admits_flow) | data.admits_clean_water
    ties = admits & is_inflow
    if data.diffuses:
        ties |= conditions.of_facets(snapshot.entries, _holds_u)
    if data.diffuses and conditions.may_cut_facets:
        pieces = _pieces(data, snapshot, "boundary", conditions.indicator(_holds_u))
        ties |= np.isin(grid.facets.boundary[:, 0], pieces.too_coarse)
    anchored = reacts.copy()
    anchored[grid.facets.boundary[ties, 0] // (grid.dim + 1)] = True
    parts = components(grid)
    tied = distinct(data.comm, parts[anchored])
    if not tied and not data.is_head:  # A closed flow needs its head only up to a constant.
        warn(
            f"{data.keys.prefix}the problem has no inflow, no boundary value that acts and no "
            "reaction, so it has no unique solution. Add a reaction, or a boundary value together "
            "with diffusion."
        )
    if tied and (loose := distinct(data.comm, parts[~np.isin(parts, tied)])):
        lack = f"no boundary value and no reaction, so nothing determines {data.name}"
        if data.is_head:
            lack = "no head, so nothing determines the head"
        chosen = grid.vertices[: grid.owned][parts == loose[0]]
        low, high = bounding_box(data.comm, chosen.reshape(-1, 3)[:, : grid.dim])
        raise InputError(
            f"mesh: the {int(total(data.comm, len(chosen)))} cells between {format_point(low)} and "
            f"{format_point(high)} are disconnected from the rest, and have {lack} there. "
            "Connect or remove them, or give them one."
        )
    return bool(tied)


def check_on_boundary(data: Data, snapshot: Snapshot, key: str, tags: Any) -> None:
    """Refuse a tag that lies inside the mesh, where nothing is imposed or measured."""
    grid, table = snapshot.grid, data.binder.facet_tags
    markers = grid.facet_markers.ravel()
    outer, inner = (set(distinct(data.comm, markers[s[:, 0]])) for s in grid.facets[:2])
    for tag in np.array(tags, object).ravel().tolist():
        own = set(table.select(key, tag))
        if not own & outer:
            raise InputError(
                f"{key}: {tag!r} marks no facet of the boundary"
                f"{'; it lies inside the mesh' if own & inner else ''}. Choose a boundary tag, or "
                "cut the mesh open there and set mesh.merge = false."
            )
        if own & inner:
            warn(f"{key}: {tag!r} also marks facets inside the mesh, where it has no effect.")


def _check_transfer(data: Data, snapshot: Snapshot) -> None:
    if is_zero(data.transfer):
        return
    _, negative_part = data.facet_integrals(snapshot, ufl.min_value(data.transfer, 0))
    for index in distinct(data.comm, snapshot.entries[negative_part < 0])[-1:]:
        key = data.keys(f"boundary[{index}].transfer")
        raise InputError(
            f"{key}: it is negative. It draws the solution towards `ambient`, whichever is the "
            "larger, so give zero or more."
        )


def describe_facets(data: Data, snapshot: Snapshot, chosen: Array) -> str:
    """The count, extent and tags of some boundary facets. Collective."""
    comm, grid = data.comm, snapshot.grid
    slots = grid.facets.boundary[chosen]
    low, high = bounding_box(comm, grid.facet_vertices(slots).reshape(-1, 3)[:, : grid.dim])
    markers = set(distinct(comm, grid.facet_markers.ravel()[slots[:, 0]]))
    tags = [tag for tag, own in data.binder.facet_tags.markers.items() if markers & set(own)]
    names = [f"'{tag}'" for tag in tags if isinstance(tag, str)] or [str(tag) for tag in tags]
    names += ["untagged"] * (UNTAGGED in markers)
    return (
        f"{int(total(comm, len(slots)))} facets between {format_point(low)} and "
        f"{format_point(high)} ({', '.join(names)})"
    )
