"""Every two features together give the known answer, or are refused by name."""

import itertools
import math
from dataclasses import replace
from functools import partial

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from support import SELF, WORLD, last_level, unit_mesh, unresolved, written

import hpc_asfem as asfem
from hpc_asfem import compat
from hpc_asfem.grid.convert import to_grid
from hpc_asfem.output import checkpoint

#: Between them they have every pair that is not refused.
CASES = [
    "accuracy file robin axisymmetric curved bounds",
    "accuracy goal axisymmetric bounds bubble resume",
    "goal file curved stretched dg resume",
    "accuracy robin axisymmetric stretched nonlinear cip",
    "file curved bounds nonlinear cip resume",
    "file robin curved species bubble resume",
    "accuracy robin axisymmetric time bounds dg",
    "goal robin stretched bounds bubble 3D",
    "file curved time cip 3D resume",
    "accuracy axisymmetric bounds species cip",
    "accuracy nonlinear dg 3D",
    "stretched time nonlinear species bubble",
    "species dg 3D resume",
    # The default method, where it differs from the named ones.
    "accuracy time nonlinear species resume",
    "accuracy stretched time bounds",
    "accuracy nonlinear species 3D",
    # A goal with an accuracy of its own, and a sensitivity.
    "goal aim nonlinear species cip robin 3D resume",
    "goal aim time file curved bounds bubble resume",
    "goal aim time axisymmetric stretched species",
    "goal aim accuracy nonlinear curved dg",
    # A flow of its own, wells and a fixed zone.
    "site accuracy time species bounds robin resume",
    "site accuracy stretched axisymmetric bubble nonlinear",
    "site goal aim file curved cip",
    "site 3D resume",
    # A curved interface, along which each mesh is cut anew.
    "lens site goal aim file curved cip resume",
    "lens accuracy time species bounds robin axisymmetric resume",
    "lens accuracy stretched nonlinear bubble",
    "lens dg 3D",
]
ON_ALL_RANKS = [CASES[index] for index in (1, 2, 5, 6, 8, 13, 20, 25)]
WITH_SLIVERS = CASES[7]  # On which smooth data look like a feature.
REFUSED = {
    "goal aim time dg": "steers.*dg",
    "site dg": "site model.*dg",
    "axisymmetric 3D": "axisymmetric.*3D",
}
steered_by_its_goal = pytest.mark.filterwarnings("ignore:.*because the goal steers")
METHODS = ("bubble", "dg", "cip")
KAPPA, BULGE, TRACE = 0.05, 0.4, 1e-6


def through_a_file(domain, path):
    """With its tags, and the velocity as the field U, on all ranks."""
    grid, dim = to_grid(domain, {}), domain.mesh.topology.dim
    cells, facets = np.divmod(grid.facets.boundary[:, 0], dim + 1)
    nodes, points = compat.cell_nodes(grid.mesh), grid.mesh.geometry.x
    sides = nodes[cells][np.arange(dim + 1) != facets[:, None]].reshape(-1, dim)
    blocks = zip(["line", "triangle", "tetra"][dim - 2 :], (sides, nodes), strict=False)
    tags = {"tag": [grid.facet_markers[cells, facets], np.zeros(len(nodes), np.int32)]}
    written(path, meshio.Mesh(points, list(blocks), {"U": 0 * points + [1, 0, 0]}, tags).write)
    return replace(asfem.read_mesh(path, WORLD), facet_names=domain.facet_names)


def integral_of_exact(has):
    points, weights = np.polynomial.legendre.leggauss(20)
    x = (points + 1) / 2
    top = 1 + BULGE * x * (1 - x) * ("curved" in has)
    across = math.pi * (top**2 + top**4 / 2) if "axisymmetric" in has else top + top**3 / 3
    return weights @ (np.sin(2 * x) ** 2 * across) / 2


def site_of(mesh, has, u):
    """The same flow from heads. One well pumps what the other injects, and both have the true u."""
    x, at = ufl.SpatialCoordinate(mesh), [0.6, 0.4, 0.5][: mesh.topology.dim]
    there = math.sin(1.2) ** 2 * 1.16 * (1 + asfem.current_time(mesh) if "time" in has else 1)
    held, there = ({"A": v, "B": TRACE * v} if "species" in has else v for v in (u, there))
    wells = [
        asfem.Well(name="in", at=at, water=0.01, value=there),
        asfem.Well(name="out", at=at, water=-0.01),
    ]
    flow = asfem.Flow(conductivity=2, boundary=[asfem.FlowBoundary(head=-x[0] / 2)])
    return {"flow": flow, "wells": wells, "fixed": [asfem.Fixed(where=x[0] < 1 / 3, value=held)]}


def posed(has, folder):
    """u touches its lower bound, and a second species is a million times smaller."""
    dim = 3 if "3D" in has else 2
    domain, _ = unit_mesh(dim, 3, SELF if "file" in has else WORLD)
    if "curved" in has:
        points = domain.mesh.geometry.x
        points[:, 1] *= 1 + BULGE * points[:, 0] * (1 - points[:, 0])
    velocity = [1, 0, 0][:dim]
    if "file" in has:
        domain = through_a_file(domain, folder / "mesh.vtu")
        velocity = domain.fields["U"]
    mesh = domain.mesh
    x, y, *_ = ufl.SpatialCoordinate(mesh)
    shape = ufl.sin(2 * x) ** 2 * (1 + y**2)
    u = shape * (1 + asfem.current_time(mesh)) if "time" in has else shape
    laplacian = ufl.div(ufl.grad(u)) + (2 * u / (1 + y**2) if "axisymmetric" in has else 0)
    source = u.dx(0) - KAPPA * laplacian + (shape if "time" in has else 0)

    def data(size):
        robin = asfem.Boundary(on="right", transfer=2, ambient=size * (u + KAPPA * u.dx(0) / 2))
        boundary = [robin] * ("robin" in has) + [asfem.Boundary(value=size * u)]
        return {"boundary": boundary, "exact": size * u, "source": size * source}

    own = data(1)
    if "nonlinear" in has:
        own |= {"reaction": 3 * asfem.unknown(mesh), "source": source + 3 * u**2}
    if "species" in has:
        trace = data(TRACE)
        trace["source"] += TRACE * (asfem.unknown(mesh, "A") - u)
        trace |= {"initial": TRACE * u} if "time" in has else {}
        own = {"species": {"A": asfem.Species(**own), "B": asfem.Species(**trace)}}
    if "site" in has:
        own, velocity = own | site_of(mesh, has, u), None
    diffusion = KAPPA
    if "lens" in has:  # The two materials are all but alike, so the answer stays the same.
        diffusion = ufl.conditional((x - 0.6) ** 2 + (y - 0.45) ** 2 < 0.09, KAPPA + 1e-9, KAPPA)
    goal = asfem.Goal(exact=integral_of_exact(has) * (1.2 if "time" in has else 1))
    if "aim" in has:
        weight, name = dolfinx.fem.Constant(mesh, 1.0), "A" if "species" in has else None
        goal = replace(goal, weight=weight, accuracy=1e-3, sensitivities=[weight], species=name)
    return asfem.Problem(
        domain,
        velocity,
        diffusion=diffusion,
        goal=goal if "goal" in has else None,
        axisymmetric="axisymmetric" in has,
        curves=[asfem.Curve(on="top", zero=y - 1 - BULGE * x * (1 - x))] * ("curved" in has),
        time=asfem.Time(end=0.2, initial=u, step=0.05) if "time" in has else None,
        **own,
    )


def settings(has):
    names = [name for name in METHODS if name in has]
    accuracy = 2e-2 if "3D" in has else 5e-3
    size = 6000 if "3D" in has else 2000
    # The default degree would meet these accuracies at once, or leave only the lens's error.
    degree = {"degree": 1} if names or "lens" in has else {}
    bounds = (0, math.inf) if "bounds" in has else None
    return asfem.Method(*names, bounds=bounds, **degree), asfem.Adapt(
        strategy="goal" if "goal" in has else None,
        accuracy=accuracy * ("accuracy" in has or {"time", "3D"} <= set(has)),
        max_dofs=100_000 if {"accuracy", "time"} & set(has) else size,
        refinement="anisotropic" if "stretched" in has else None,
    )


def resumed(problem, method, adapt, folder):
    levels = (level for level in asfem.solve(problem, method, adapt) if not level.is_inner_step)
    first = next(levels)
    assert not first.finished
    checkpoint.save(folder, first.restart, [first.row()], {})
    return last_level(problem, method, adapt, resume=asfem.load_result(folder))


def test_the_cases_cover_every_pair():
    def pairs(cases):
        return {frozenset(p) for case in cases for p in itertools.combinations(case.split(), 2)}

    features = " ".join({name for case in CASES for name in case.split()})
    assert len(features.split()) == 19
    assert pairs([features]) == pairs([*CASES, *REFUSED, " ".join(METHODS)])


@pytest.mark.parametrize("case", REFUSED)
def test_a_refused_pair_is_named(case, tmp_path):
    with pytest.raises(asfem.InputError, match=REFUSED[case]):
        asfem.solve(posed(case.split(), tmp_path), *settings(case.split()))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case,
            marks=[pytest.mark.partition if case in ON_ALL_RANKS else pytest.mark.slow]
            + [unresolved] * (case == WITH_SLIVERS)
            + [steered_by_its_goal] * ("aim accuracy" in case),
        )
        for case in CASES
    ],
)
def test_features_together(case, shared_path):
    has = case.split()
    problem, (method, adapt) = posed(has, shared_path), settings(has)
    level = (
        resumed(problem, method, adapt, shared_path)
        if "resume" in has
        else last_level(problem, method, adapt)
    )
    assert len(level.parts) == 1 + ("species" in has)
    if "aim" in has:
        assert level.goal_error < 1e-3
        assert level.sensitivities["0"] == pytest.approx(problem.goal.exact, rel=3e-3)
        assert 0.5 < level.l2_estimate / level.l2_error < 3
        return
    for part in level.parts:
        assert part.l2_error < (2 * adapt.accuracy or (3e-2 if "3D" in has else 1e-2))
        assert 0.5 < part.l2_estimate / part.l2_error < 3
        assert part.u_min >= 0 or "bounds" not in has
        # A minimiser leaves some residual; in a stage, about the error over the bubbles' weight.
        left = 1 if "dg" in has else 2e-3 * ({"bubble", "time"} <= set(has))
        assert part.balance.defect < max(left * part.l2_error, 1e-5)
    if "accuracy" in has:
        assert level.finished in ("accuracy", "end")
    if "goal" in has:
        assert level.goal_error < min(1e-2, 2 * level.goal_estimate / level.goal)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "accuracy file robin axisymmetric curved bounds",
        "accuracy time nonlinear species resume",
        "goal aim nonlinear species cip robin 3D resume",
        "lens accuracy stretched nonlinear bubble",
    ],
)
def test_an_incompressible_velocity_goes_with_the_others(case, shared_path):
    """The velocity is free of divergence already, so its correction must change nothing."""
    has = case.split()
    problem, (method, adapt) = replace(posed(has, shared_path), incompressible=True), settings(has)
    run = partial(resumed, folder=shared_path) if "resume" in has else last_level
    level = run(problem, method, adapt)
    error = level.goal_error if "aim" in has else max(part.l2_error for part in level.parts)
    assert error < (2 * adapt.accuracy or 1e-3)
