"""`check`: all that can be known about a case without solving it."""

import math
from argparse import Namespace

import numpy as np

from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.cli.common import WORLD, naming, read_case, say
from hpc_asfem.cli.run import prepare
from hpc_asfem.errors import format_point
from hpc_asfem.estimators.balance import relative_divergence, water_balance
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import Names, to_grid
from hpc_asfem.grid.grid import UNTAGGED, Grid
from hpc_asfem.grid.tags import TagTable
from hpc_asfem.model.checks import describe_facets
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.snapshot import NO_ENTRY
from hpc_asfem.output.results import checkpoints_enabled
from hpc_asfem.parallel import Array, total
from hpc_asfem.problem import Domain
from hpc_asfem.settings import AUTO

_CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_MEASURES = {0: "count", 1: "length", 2: "area", 3: "volume"}


def check(arguments: Namespace) -> None:
    """Check and compile a case. Collective.

    The mesh is shown first, so that its tags can be seen when the rest is wrong.
    """
    with naming(arguments.case):
        case = read_case(arguments.case, arguments.set)
        domain = build_domain(case, WORLD, all_fields=True)
        _show_mesh(domain)
        run = prepare(case, build_problem(case, domain, say))
        model = run.model
        kept = model.bounds.kept(model.given_systems)
        for name, scheme, bounds in zip(model.names, model.schemes, kept, strict=True):
            if "species" in case.tables:
                say(f"species {name}:")
            _show_boundary(scheme)
            _show_divergence(scheme)
            _show_unknowns(scheme)
            say("bounds: {:g} to {:g}".format(*bounds) if bounds else "bounds: none")
        checkpoints = checkpoints_enabled(case.output)
        method, dofs, most_dofs = scheme.method, run.dofs, run.adapt.max_dofs
        run.compile_all()
    at_first = " at first" * (case.method.degree == AUTO)
    say(
        f"method: {method.name}, p = {method.p}{at_first}, {dofs:,} dofs on this "
        f"mesh, up to {most_dofs:,}; checkpoints {'on' if checkpoints else 'off'}"
    )
    say(f"{arguments.case} is ready to run.")


def _show_mesh(domain: Domain) -> None:
    grid = to_grid(domain, {})
    dim, (low, high) = grid.dim, grid.bounds
    volumes = grid.measures()
    say(
        f"mesh: {grid.cell_map.size_global:,} cells ({_CELLS[dim]}), "
        f"{grid.mesh.topology.index_map(0).size_global:,} vertices, {_MEASURES[dim]} "
        f"{total(WORLD, volumes):.10g}, from {format_point(low)} to {format_point(high)}"
    )
    _show_tags("cell", grid.cell_markers[: grid.owned], volumes, dim, domain.cell_names)
    boundary, interior = grid.facets.boundary, grid.facets.interior[:, :1]
    tagged_inside = interior[grid.facet_markers.ravel()[interior[:, 0]] != UNTAGGED]
    for kind, slots in (("boundary facet", boundary), ("interior facet", tagged_inside)):
        markers = grid.facet_markers.ravel()[slots[:, 0]]
        _show_tags(kind, markers, _facet_measures(grid, slots), dim - 1, domain.facet_names)
    for name, field in domain.fields.items():
        kind = "nodal" if field.ufl_element().embedded_superdegree else "cell"
        say(f"{kind} field '{name}' with {math.prod(field.ufl_shape)} component(s)")


def _show_tags(kind: str, markers: Array, measures: Array, dim: int, names: Names) -> None:
    table = TagTable(WORLD, kind, markers, names)
    labels: dict[tuple[int, ...], list[str]] = {}
    for tag, own in table.markers.items():
        labels.setdefault(tuple(own), []).append(str(tag))
    if table.present != [UNTAGGED] or kind != "cell":
        labels[UNTAGGED,] = ["(no tag)"]
    lines, places = [], np.searchsorted(table.present, markers)
    counts, sizes = (np.bincount(places, each, len(table.present)) for each in (None, measures))
    for own_markers, tags in labels.items():
        chosen = np.isin(table.present, own_markers)
        if count := int(total(WORLD, counts[chosen])):
            size = f"{_MEASURES[dim]} {total(WORLD, sizes[chosen]):.10g}"
            lines.append(f"  {' = '.join(tags):<24}{count:>10,} {kind.split()[-1]}s, {size}")
    if lines:
        say("\n".join([f"{kind} tags:", *lines]))


def _facet_measures(grid: Grid, slots: Array) -> Array:
    return simplex.measures(grid.facet_vertices(slots))


def _show_boundary(scheme: Discretisation) -> None:
    data, snapshot, inflow = scheme.data, scheme.given, scheme.survey.is_inflow
    if total(WORLD, inflow):
        measures = _facet_measures(snapshot.grid, snapshot.grid.facets.boundary)[inflow]
        size = f"{_MEASURES[data.dim - 1]} {total(WORLD, measures):.10g}"
        say(f"inflow: {describe_facets(data, snapshot, inflow)}, {size}")
    else:
        say("inflow: none")
    labels = {i: f"boundary[{i}].{entry.kind}" for i, entry in enumerate(data.conditions.entries)}
    for index, label in (labels | {NO_ENTRY: "no entry under [[boundary]]"}).items():
        if total(WORLD, chosen := snapshot.entries == index):
            say(f"{label}: {describe_facets(data, snapshot, chosen)}")


def _show_divergence(scheme: Discretisation) -> None:
    if not scheme.data.flows:
        return
    if scheme.data.carries_water:
        say("water, in unit time:")
        for name, (gained, lost) in water_balance(scheme).items():
            say(f"  {name:<24} in {gained:<14.6g} out {lost:.6g}")
        return
    share = relative_divergence(scheme)
    if share < 1e-9:
        say("velocity: free of divergence")
        return
    advice = "if the true flow has none, set equation.incompressible = true"
    if scheme.data.is_conservative:
        advice = "the conservative form keeps the amount of u, but not its constants"
    say(f"velocity: |div b| adds up to {100 * share:.2g} % of the throughflow; {advice}")


def _show_unknowns(scheme: Discretisation) -> None:
    data = scheme.data
    terms = (data.source, data.diffusion, data.value, data.flux, data.transfer, data.stored)
    if used := data.binder.unknowns.used_in(*(term for term in terms if term is not None)):
        say(f"the data depend on {', '.join(used)}")
