"""The range that the data prove, which a run keeps to by default."""

import csv
import math

import meshio
import numpy as np
import pytest
import ufl
from support import (
    ONE_LEVEL,
    SELF,
    WORLD,
    box,
    case_levels,
    integrate,
    last_level,
    misses_its_aim,
    summary,
    unit_mesh,
    unresolved,
    written,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    Flow,
    FlowBoundary,
    Goal,
    InputError,
    Method,
    Problem,
    Species,
    Time,
    load_result,
    solve,
    unknown,
)
from hpc_asfem.grid import simplex
from hpc_asfem.model import ranges
from hpc_asfem.parallel import largest, smallest

INF = math.inf
pytestmark = [misses_its_aim, unresolved]
COLUMN = "mesh = { box = [[0], [1]], cells = 4 }\nadapt.max_levels = 1\n"
INLET = 'boundary = [{ on = "left", value = 5 }]\n'
FLOW = INLET + "equation.velocity = 1\nequation.diffusion = 0.1\n"
BATCH = "equation.diffusion = 1\ntime = { end = 0.01, step = 0.01, initial = 0.2 }\n"
HEADS = 'flow.boundary = [{ on = "left", head = 2 }, { on = "right", head = 1 }]\n'
SITE = "flow.conductivity = 1\nequation.diffusion = 0.1\n" + HEADS + INLET

# Each range follows from the comparison principle, with a constant for the other solution.
PROOFS = {
    "decay leads to zero": (FLOW + "equation.reaction = 2", (0, 5)),
    "a source": (FLOW + 'equation.source = "sin(pi*x)"', (5, INF)),
    "a source and decay": (FLOW + 'equation.source = "16*x"\nequation.reaction = 2', (0, 8)),
    "a sink that samples miss": (
        FLOW + 'equation.source = "1 - 1e3*exp(-((x - 0.3141)/1e-4)^2)"',
        None,
    ),
    "a spike in a value that steps miss": (
        'equation.diffusion = 1\nboundary = [{ value = "1 + 2*exp(-((t - 0.3)/1e-3)^2)" }]\n'
        "time = { end = 1, initial = 1.5 }",
        (1, 3),
    ),
    "a wall that radiates": (
        "equation.diffusion = 1\n"
        'boundary = [{ on = "left", value = 900 }, { flux = "-5e-8*(u^4 - 300^4)" }]',
        (300, 900),
    ),
    "a wall that exchanges": (
        'equation.diffusion = 1\nboundary = [{ on = "left", transfer = 3, ambient = -4 }, '
        "{ transfer = 1, ambient = 20 }]",
        (-4, 20),
    ),
    "a point source": (FLOW + "source = [{ at = [0.5], rate = -1 }]", (-INF, 5)),
    "logistic growth": (BATCH + 'equation.source = "u*(1 - u)"', (0.2, 1)),
    "a pole": (BATCH + 'equation.source = "-0.01/u"', (-INF, 0.2)),
    "growth in time": (BATCH + "equation.reaction = -1", (0.2, INF)),
    "a flow that speeds up": (
        INLET + 'equation = { velocity = "1 + x", diffusion = 0.1, conservative = true }',
        (0, 5),
    ),
    "a flow that slows down at once": (
        INLET
        + 'equation = { velocity = "2 if x < 0.5 else 1", diffusion = 0.1, conservative = true }',
        (0, INF),
    ),
    "a well": (SITE + 'well = [{ name = "w", at = [0.4], water = 0.1, value = 2 }]', (2, 5)),
    "a pump that draws in no clean water": (
        SITE + 'well = [{ name = "w", at = [0.5], water = -1 }]',
        (5, 5),
    ),
    "a pump that draws in clean water": (
        SITE + 'well = [{ name = "w", at = [0.5], water = -3 }]',
        (0, 5),
    ),
    "a pump that will draw in clean water": (
        SITE + 'well = [{ name = "w", at = [0.5], water = "-3*t" }]\n'
        "time = { end = 1, step = 1, initial = 5 }",
        (0, 5),
    ),
    "an entry that ends": (
        SITE.replace("value = 5", 'feed = 5, where = "t < 1"')
        + "time = { end = 2, step = 1, initial = 4 }",
        (0, 5),
    ),
    "evaporation": (SITE + "flow.recharge = -0.5\nflow.takes = false", (5, INF)),
    "a wall that a thermostat opens": (
        BATCH + 'boundary = [{ on = "left", transfer = "5 if u < 0.1 else 0", ambient = 60 }]',
        (0.2, 60),
    ),
    "a source whose intervals are far too wide": (
        BATCH + 'equation.source = "1 - exp(-120*(x^2 - x + 0.25))"',
        None,
    ),
    "a switch and not its ramp": (
        BATCH + 'equation.source = "0.5 - (1 if u > 0.1 else 0)"',
        pytest.approx((0.1, 0.2), rel=1e-11),
    ),
    "a fixed zone": (FLOW + 'fixed = [{ where = "x > 0.75", value = 7 }]', (5, 7)),
}


def last_of(text, tmp_path):
    path = written(WORLD.bcast(tmp_path) / "case.toml", lambda p: p.write_text(COLUMN + text))
    *_, level = case_levels(path)
    return level


@pytest.mark.mpi
@pytest.mark.parametrize("name", PROOFS)
def test_the_range_is_that_of_the_maximum_principle(name, tmp_path):
    text, expected = PROOFS[name]
    assert last_of(text, tmp_path).bounds == expected


@pytest.mark.filterwarnings("ignore:.*(ill-posed|unstable):hpc_asfem.ProblemWarning")
def test_a_steady_solution_beyond_resonance_keeps_its_sign():
    """-u'' - 16 u = 1 with u = 0 at both ends has u(1/2) = (1/cos 2 - 1)/16 < 0."""
    domain, _ = box([1], 8)
    problem = Problem(domain, None, -16, 1, 1, [Boundary(value=0)])
    level = last_level(problem, adapt=Adapt(accuracy=1e-4))
    assert level.bounds is None
    assert level.probe([[0.5]]) == pytest.approx([(1 / math.cos(2) - 1) / 16], rel=1e-3)


def test_species_that_make_each_other_grow_have_no_steady_state():
    domain, _ = box([1], 8)
    a, b = (unknown(domain.mesh, name) for name in "AB")
    species = {"A": Species(source=1 + 16 * b), "B": Species(source=1 + 16 * a)}
    problem = Problem(domain, diffusion=1, boundary=[Boundary(value=0)], species=species)
    with pytest.raises(InputError, match="no stable steady state"):
        last_level(problem, adapt=Adapt(accuracy=1e-3))


def test_each_species_has_the_range_that_the_others_leave_it(tmp_path):
    species = """
        species.A = { initial = 3, source = "-2*A*B" }
        species.B = { initial = 1, source = "-2*A*B" }
        species.C = { initial = 0, source = "2*A*B - 4*C" }
        species.D = { initial = 1, source = "-A" }
        species.E = { initial = 1, storage = "E + E/(1 + A)" }
    """
    found = {name: p.bounds for name, p in last_of(BATCH + species, tmp_path).species.items()}
    assert found == {"A": (0, 3), "B": (0, 1), "C": (0, 1.5), "D": (-INF, 1), "E": (0, INF)}


def test_a_guess_admits_the_steady_state_that_it_is_near(tmp_path):
    """Away from the ends, A = B = 2 + √3 is stable, and so is 0."""
    level = last_of(
        """
        equation = { diffusion = 1e-3, reaction = 1, guess = 4 }
        boundary = [{ on = "left", value = 0 }]
        species.A.source = "4*B^2/(1 + B^2)"
        species.B.source = "4*A^2/(1 + A^2)"
        """,
        tmp_path,
    )
    assert level.probe([[1]]) == pytest.approx([2 + math.sqrt(3)], rel=0.05)


def test_a_trickle_of_clean_water_into_clay_counts():
    domain, (_, y) = unit_mesh(2, 4)
    heads = [FlowBoundary(on="left", head=1), FlowBoundary(on="right", head=0)]
    flow = Flow(conductivity=ufl.conditional(y < 0.5, 1, 1e-7), boundary=heads)
    inlet = Boundary(on="left", where=y < 0.5, value=5)
    problem = Problem(domain, diffusion=1e-11, flow=flow, boundary=[inlet])
    assert last_level(problem, adapt=ONE_LEVEL).bounds == (0, 5)


def test_a_run_in_time_notices_a_range_that_is_wrong(monkeypatch):
    monkeypatch.setattr(ranges.Ranges, "__call__", lambda *_: [(0.0, 0.5)])
    domain, _ = box([1], 4)
    with pytest.warns(UserWarning, match=r"prove the range \[0, 0.5\], but"):
        last_level(Problem(domain, diffusion=1, source=1, time=Time(end=1)))


def front(dim, comm=WORLD, **more):
    domain, x = unit_mesh(dim, 12 if dim == 2 else 4, comm)
    step = ufl.conditional(x[1] > 0.3 + x[0] / 3, 75, 35)
    return Problem(domain, (3, 1, 0)[:dim], boundary=[Boundary(value=step)], exact=step, **more)


def distance(level, exact):
    dx = ufl.dx(metadata={"quadrature_degree": 10})
    return math.sqrt(
        integrate((level.solution - exact(ufl.SpatialCoordinate(level.mesh))) ** 2 * dx)
    )


@pytest.mark.partition
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
@pytest.mark.filterwarnings("ignore:.*overshoots:hpc_asfem.ProblemWarning")
def test_the_field_at_a_front_is_within_them_and_keeps_its_mass(dim, degree):
    free, kept, alone = (
        last_level(front(dim, comm), Method(degree=degree, bounds=bounds), Adapt(max_levels=2))
        for bounds, comm in (("none", WORLD), (None, WORLD), (None, SELF))
    )
    assert (free.bounds, free.u_min < 34, free.u_max > 76) == (None, True, True)
    assert (kept.bounds, kept.u_min, kept.u_max) == ((35, 75), 35, 75)
    assert (kept.dofs, kept.l2_estimate) == (free.dofs, pytest.approx(free.l2_estimate, rel=1e-9))
    values = kept.nodal_values.values
    assert (smallest(WORLD, values), largest(WORLD, values)) == (35, 75)
    between = values @ simplex.interpolation(dim, degree, 11)
    assert max(35 - smallest(WORLD, between), largest(WORLD, between) - 75) < 0.01 * 40
    assert integrate(kept.solution * ufl.dx) == pytest.approx(free.u_mean, rel=1e-12)

    def exact(x):
        return ufl.conditional(x[1] > 0.3 + x[0] / 3, 75, 35)

    assert distance(kept, exact) < 1.1 * distance(free, exact)
    assert distance(kept, exact) == pytest.approx(distance(alone, exact), rel=1e-4)
    points = np.linspace([0.9, 0.3, 0.4][:dim], [0.9, 0.9, 0.4][:dim], 50)
    assert kept.probe(points) == pytest.approx(np.clip(free.probe(points), 35, 75), rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_smooth_solution_that_touches_a_bound_keeps_its_order(degree):
    def exact(x):
        return ufl.sin(3 * (x[1] - x[0] / 3) - 1) ** 2

    errors = []
    for cells in (12, 24, 48):
        domain, x = unit_mesh(2, cells)
        problem = Problem(domain, (3, 1), boundary=[Boundary(value=exact(x))])
        level = last_level(problem, Method(degree=degree), ONE_LEVEL)
        assert level.bounds == (0, 1)
        errors.append(distance(level, exact))
    assert math.log2(errors[0] / errors[-1]) / 2 > degree + 0.85


def test_the_published_norm_is_not_limited():
    with pytest.warns(UserWarning, match="overshoots"):
        level = last_level(front(2), Method(norm="cip"), ONE_LEVEL)
    assert (level.bounds, level.allowed_range, level.u_max > 76) == (None, (35, 75), True)


def test_data_that_are_computed_on_each_mesh_prove_nothing():
    def source(domain):
        return 1 + ufl.SpatialCoordinate(domain.mesh)[0]

    domain, _ = unit_mesh(2, 3)
    for given, bounds in ((source(domain), (2, INF)), (source, None)):
        problem = Problem(domain, (1, 0), source=given, boundary=[Boundary(value=2)])
        assert last_level(problem, adapt=ONE_LEVEL).bounds == bounds


def test_a_rate_never_sees_an_overshoot():
    """Above 1 this diffusion is negative, and the front that enters overshoots."""
    domain, _ = box([1], 20)
    diffusion = 0.02 * (1 - unknown(domain.mesh)) + 1e-6
    time, inlet = Time(end=0.5, step=0.01), Boundary(on="left", feed=1)
    problem = Problem(domain, 1, diffusion=diffusion, boundary=[inlet], time=time)
    steps = list(solve(problem, Method(degree=1), ONE_LEVEL))
    assert max(step.state.unbounded.values.max() for step in steps) > 1.01
    assert steps[-1].mass == pytest.approx(0.5, rel=1e-4)


def test_sums_and_means_are_no_further_out_than_u():
    domain, (x,) = box([1], 10)
    ahead, behind = abs(x - 0.68) < 0.02, abs(x - 0.32) < 0.02
    integrals = {"ahead": Goal(where=ahead), "behind": Goal(where=behind, mean=True)}
    time = Time(end=0.01, step=0.01, initial=ufl.conditional(x < 0.5, 1, 0))
    problem = Problem(domain, diffusion=1e-6, time=time, integrals=integrals)
    with pytest.warns(UserWarning, match="overshoots"):
        free = last_level(problem, Method(degree=1, bounds="none"), ONE_LEVEL)
    assert free.integrals["ahead"] != 0
    found = last_level(problem, Method(degree=1), ONE_LEVEL).integrals
    assert found == {
        "ahead": max(free.integrals["ahead"], 0),
        "behind": min(free.integrals["behind"], 1),
    }


def test_all_that_a_run_writes_is_within_them(run_main, tmp_path):
    (tmp_path / "cold.toml").write_text("""
        mesh = { box = [[0, 0], [400, 200]], cells = [10, 5] }
        flow.conductivity = 8
        flow.boundary = [{ on = "left", head = 22 }, { on = "right", head = 20 }]
        boundary = [{ on = "left", feed = 75 }]
        well = [
            { name = "in", at = [100, 100], water = 3, value = 35 },
            { name = "out", at = [200, 100], water = -1 },
        ]
        equation.diffusion = 0.01
        time = { end = 2000, initial = 75, outputs = [500] }
        method.degree = 2
        adapt.max_levels = 1
        output.probes = [[100, 100], [130, 150], [200, 100]]
        output.line = [{ name = "along", from = [0, 90], to = [400, 110] }]
    """)
    assert run_main("run", tmp_path / "cold.toml", "--out", "out")[0] == 0
    result, values = summary("out"), []
    assert (result["bounds"], result["baseline"]) == ([35, 75], 75)
    assert result["budget"]["defect"] < 1e-8
    columns = {"steps.csv": ["u_min", "u_max", "probe_0", "probe_1", "well_out"]}
    for name, keys in (columns | {"lines/along.csv": ["u"]}).items():
        with (tmp_path / "out" / name).open() as file:
            values += [float(row[key]) for row in csv.DictReader(file) for key in keys]
    for piece in (tmp_path / "out").glob("fields/*/*.vtu"):
        values += meshio.read(piece).point_data["u"].tolist()
    assert (min(values), max(values)) == (35, 75)
    loaded = load_result("out")
    assert loaded.state.unbounded.values.min() < 34
    assert 35 <= loaded.solution.x.array.min() < loaded.solution.x.array.max() <= 75
    assert integrate(loaded.solution * ufl.dx) == pytest.approx(result["mass"], rel=1e-10)
    assert loaded.probe([[100, 100], [130, 150], [200, 100]]) == pytest.approx(result["probes"])
