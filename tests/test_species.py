"""Species that react: accuracy for each, fast rates, shared work, and their files."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from support import (
    ROOT,
    SELF,
    assert_same_run,
    box,
    case_levels,
    case_rows,
    cli,
    integrate,
    last_level,
    misses_its_aim,
    on_call,
    summary,
    unit_mesh,
    unresolved,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    Dispersion,
    Method,
    Problem,
    Source,
    Species,
    Time,
    current_time,
    load_result,
    read_mesh,
    solve,
    unknown,
)
from hpc_asfem.assembly.jumps import JumpAssembler
from hpc_asfem.linalg.transport import TransportSolver
from hpc_asfem.output.history import read_table

mpi = pytest.mark.mpi
CHAIN, FLAME = (str(ROOT / f"benchmarks/cases/{name}.toml") for name in ("chain", "flame"))


@pytest.mark.partition
def test_a_trace_species_meets_the_accuracy_on_any_ranks():
    *_, level = levels = list(case_levels(CHAIN, "adapt.accuracy=3e-4"))
    assert (level.finished, list(level.species)) == ("accuracy", ["A", "B", "C"])
    assert level.species["C"].u_max < 2e-7
    for part in level.parts:
        assert part.l2_error < 3e-4
        assert part.l2_estimate == pytest.approx(part.l2_error, rel=0.3)
    a, b, _ = (part.balance for part in level.parts)
    assert a.reaction == pytest.approx(b.source, rel=1e-9)
    assert_same_run(
        [each.row() for each in levels], case_rows(CHAIN, "adapt.accuracy=3e-4", comm=SELF)
    )


def test_a_trace_species_steers_the_mesh():
    domain, (_, y) = unit_mesh(2, 4)
    front = 1e-9 * ufl.tanh(30 * (y - 0.4))
    species = {
        name: Species(boundary=[Boundary(value=u)], exact=u)
        for name, u in (("A", 1e3 * y), ("B", front))
    }
    level = last_level(Problem(domain, (1, 0), species=species), adapt=Adapt(accuracy=5e-3))
    assert (level.finished, level.species["B"].l2_error < 5e-3) == ("accuracy", True)


@mpi
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_a_fast_reaction_leaves_the_tracer_alone_and_nothing_negative(dim):
    domain, x = unit_mesh(dim, 6 if dim == 2 else 3)
    rate = 1e6 * unknown(domain.mesh, "A") * unknown(domain.mesh, "B")
    tracer = x[1] - 0.3 * x[0] - 0.37
    values = {
        "A": ufl.max_value(tracer, 0),
        "B": ufl.max_value(-tracer, 0),
        "C": 1 - abs(tracer) / 2,
    }
    species = {
        name: Species(source=rate if name == "C" else -rate, boundary=[Boundary(value=u)], exact=u)
        for name, u in values.items()
    }
    problem = Problem(domain, (1, 0.3, 0)[:dim], diffusion=0.05, species=species)
    accuracy = 3e-3 if dim == 2 else 3e-2
    level = last_level(problem, Method(bounds=(0, math.inf)), Adapt(accuracy=accuracy))
    assert level.finished == "accuracy"
    assert all(part.u_min >= 0 and part.l2_error < 2 * accuracy for part in level.parts)
    x = ufl.SpatialCoordinate(level.mesh)
    tracer, (a, b, _) = x[1] - 0.3 * x[0] - 0.37, (part.solution for part in level.parts)
    assert integrate((a - b - tracer) ** 2 * ufl.dx) < accuracy**2 * integrate(tracer**2 * ufl.dx)
    assert level.species["C"].balance.source == pytest.approx(-level.balance.source, rel=1e-9)


@misses_its_aim
@pytest.mark.slow
def test_one_species_displaces_another_through_a_fast_reaction():
    """A - 2 B is a tracer in the column of Ogata and Banks, on a mesh too coarse for its start."""
    domain, _ = box([1, 0.05], [40, 1])
    rate, t = 1e6 * unknown(domain.mesh, "A") * unknown(domain.mesh, "B"), 0.4
    species = {
        "A": Species(source=-2 * rate, boundary=[Boundary(on="left", value=1)]),
        "B": Species(source=-rate, boundary=[Boundary(on="left", value=0)], initial=1),
    }
    problem = Problem(domain, (1, 0), diffusion=1e-2, time=Time(end=t, step=0.01), species=species)
    a, b = last_level(problem, adapt=Adapt(max_levels=1)).parts
    for x in (0.3, 0.4, 0.5):
        root = 2 * math.sqrt(1e-2 * t)
        tracer = (
            1.5 * (math.erfc((x - t) / root) + math.exp(100 * x) * math.erfc((x + t) / root)) - 2
        )
        found = [*a.probe([[x, 0.025]]), *b.probe([[x, 0.025]])]
        assert found == pytest.approx([max(tracer, 0), max(-tracer / 2, 0)], abs=3e-2)


@mpi
@pytest.mark.slow
def test_fast_exchange_with_an_immobile_species_retards_the_front():
    domain, (x, _) = box([1, 0.1], [10, 1])
    mesh, t = domain.mesh, current_time(domain.mesh)
    rate = 1e6 * (3 * unknown(mesh, "A") - unknown(mesh, "S"))
    wave = 2 + ufl.sin(4 * (x - t / 4))
    species = {
        "A": Species(source=-rate, exact=wave, initial=wave),
        "S": Species(source=rate, exact=3 * wave, initial=3 * wave, mobile=False),
    }
    problem = Problem(
        domain, (1, 0), boundary=[Boundary(value=wave)], time=Time(end=2), species=species
    )
    level = last_level(problem, Method(degree=2), Adapt(accuracy=2e-3))
    assert all(part.l2_error < 2e-3 and part.balance.defect < 1e-5 for part in level.parts)


@unresolved
def test_an_arrhenius_reactor_ignites_and_keeps_its_energy():
    domain, _ = box([1, 0.1], [10, 1])
    rate = 1e8 * ufl.exp(-8000 / unknown(domain.mesh, "T")) * unknown(domain.mesh, "A")
    species = {
        name: Species(source=share * rate, boundary=[Boundary(on="left", feed=feed)])
        for name, share, feed in (("A", -1, 1000), ("T", 0.5, 330))
    }
    problem = Problem(domain, (0.01, 0), diffusion=1e-4, species=species)
    level = last_level(problem, Method(degree=2), Adapt(max_levels=2))
    assert level.species["T"].probe([[1, 0]]) == pytest.approx([830], rel=1e-4)


def test_a_steady_immobile_species_and_a_well_of_one():
    domain, _ = unit_mesh(2, 4)
    rate = unknown(domain.mesh, "A") ** 2 - unknown(domain.mesh)
    species = {
        "A": Species(sources=[Source((0.3, 0.5), 2)]),
        "S": Species(velocity=[0, 0], diffusion=0, source=rate),
    }
    inlet, spread = [Boundary(on="left", feed=0)], Dispersion(0.1, 0.1)
    problem = Problem(domain, (1, 0), boundary=inlet, dispersion=spread, species=species)
    a, s = last_level(problem, adapt=Adapt(max_levels=3)).parts
    assert a.balance.outflow == pytest.approx(2, rel=1e-8)
    assert s.u_mean == pytest.approx(integrate(a.solution**2 * ufl.dx), rel=1e-2)


def test_species_with_one_transport_share_its_matrix_and_its_factors(monkeypatch):
    counts = {"transport": 0, "factors": 0}

    def counted(owner, name, key, counts_as):
        original = getattr(owner, name)

        def wrapped(self, *arguments):
            counts[key] += counts_as(*arguments)
            return original(self, *arguments)

        monkeypatch.setattr(owner, name, wrapped)

    counted(JumpAssembler, "add", "transport", lambda *_: 1)
    counted(TransportSolver, "__init__", "factors", lambda *_: 1)
    domain, (x, _) = unit_mesh(2, 8)
    species = {"A0": Species(boundary=[Boundary(value=1)])}
    for n in range(1, 5):
        source, exact = unknown(domain.mesh, f"A{n - 1}"), x**n / math.factorial(n) * ufl.exp(-x)
        species[f"A{n}"] = Species(source=source, exact=exact, boundary=[Boundary(value=0)])
    level = next(solve(Problem(domain, (1, 0), 1, species=species)))
    assert counts == {"transport": 1, "factors": 1}
    assert level.l2_error < 3e-2


LINE = "output.line=[{name='axis', from=[0, 5], to=[100, 5], points=3}]"
OUTLET = "output.integral=[{name='outlet', over='boundary', on='right', mean=true}]"
OUTPUT = ["--set", LINE, "--set", OUTLET, "--set", "output.probes=[[100, 5]]"]


@pytest.mark.slow
def test_every_file_is_by_species_and_a_run_resumes(run_main):
    cli("run", CHAIN, *OUTPUT, "--out", "a", "--set", "adapt.max_levels=2", ranks=3)
    for folder in ("a", "b"):
        status, output, errors = run_main("run", CHAIN, *OUTPUT, "--out", folder, "--resume")
        assert (status, errors, "range of C" in output) == (0, "", True)
    result, expected = summary("a")["species"], summary("b")["species"]
    b = 5 * (math.exp(-2) - math.exp(-5)) / 3
    assert [*result["B"]["probes"], result["B"]["integrals"]["outlet"]] == pytest.approx(
        [b, b], rel=2e-3
    )
    assert result["C"]["l2_error"] == pytest.approx(expected["C"]["l2_error"], rel=1e-5)
    assert result["C"].keys() >= {"u_min", "u_mean", "l2_estimate", "balance", "dofs"}
    assert read_table(Path("a/lines/axis.csv"))[-1]["B"] == pytest.approx(b, rel=2e-3)
    assert load_result("a").species["B"].probe([[100, 5]]) == pytest.approx(result["B"]["probes"])
    # The written field has given a little of its mass to the nodes that were below zero.
    field = read_mesh("a/solution.pvtu").fields["C"].x.array
    assert (field.min(), field.max()) == (0, pytest.approx(result["C"]["u_max"], rel=1e-6, abs=0))
    assert run_main("plot", "a")[0] == 0
    assert "species C:" in run_main("check", CHAIN)[1]


@pytest.mark.slow
def test_a_killed_run_in_time_resumes_with_every_species(run_main):
    settings = ["time={end=4e6, outputs=[2e6]}", "boundary[0].value=1", "adapt.accuracy=1e-2"]
    settings += ["species.C.boundary=[{on='left', value=0}]", "output.checkpoint_every=1"]
    settings += ["method.degree=1"]
    run = ["run", CHAIN, *OUTPUT, *(word for each in settings for word in ("--set", each))]
    run += ["--set", "species.A.initial=1", "--set", "species.B.initial=1"]
    cli(
        *run,
        "--out",
        "a",
        before=on_call("hpc_asfem.output.checkpoint:save", 12, "os.kill(os.getpid(), 9)"),
        status=-9,
    )
    shutil.copytree("a", "b")
    cli(*run, "--out", "a", "--resume", "--all-ranks", ranks=2)
    assert run_main(*run, "--out", "b", "--overwrite")[0] == 0
    steps, expected = (read_table(Path(folder, "steps.csv")) for folder in "ab")
    for key in ("time", "A.mass", "B.outlet", "C.probe_0"):
        assert [s[key] for s in steps] == pytest.approx([s[key] for s in expected], 1e-5, 1e-15)
    times, outlet = (np.array([step[key] for step in steps]) for key in ("time", "A.outlet"))
    assert outlet == pytest.approx(np.exp(-5e-7 * times), abs=5e-3)
    assert run_main("plot", "a")[0] == 0
    assert Path("a/plot.gif").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("species.B.source=k1*D", "species.B.source: in 'k1*D', the name 'D' is not defined"),
        ("species.k1={}", "species.k1: this is reserved, defined already"),
        ("species.x={}", "species.x: this is reserved"),
        ("species.B.difusion=1", "species.B.difusion: this key is not known. Did you mean"),
        ("species.B.diffusion=-1", "species.B.diffusion: it is negative"),
        ("species.A.boundary[0].on=inlet", "species.A.boundary[0].on"),
        ("species.A.mobile=false", "species.A.boundary: the species is not mobile"),
        ("species.B.mobile='no'", "species.B.mobile: got 'no'"),
        ("species.A.bounds=[0, 0.5]", "species.A.bounds: the data contradict"),
        ("species.B.velocity=[-1, 0]", "species.B: boundary: flow enters without a value"),
        ("species.B.source=[{at=[1, 1], rate=1}]", 'with species = "B"'),
        ("source=[{at=[1, 1], rate=1}]", "source[0].species"),
        ("species=3", "as [species.A]"),
        ("adapt.tolerance=1e-3", "does not go with adapt.tolerance"),
    ],
)
def test_nonsense_is_named(override, message, run_main):
    status, _, errors = run_main("check", CHAIN, "--set", override)
    assert (status, message in errors) == (2, True), errors
