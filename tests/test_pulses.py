"""Pulses that are very short beside their run. Each expected value is the pulse's integral."""

import math
from pathlib import Path

import pytest
from support import summary

from hpc_asfem import Time
from hpc_asfem.output.history import read_table

COLUMN = (
    "mesh.box = [[0], [1]]\ntime.end = 2e10\noutput = { probes = [[0.5]], checkpoint = false }\n"
)
MIXED = "equation.diffusion = 1e-3\n"
SECOND = "1 if 70 < t < 71 else 0"
ROOT_OF_PI = math.sqrt(math.pi)


@pytest.fixture
def run(run_main, tmp_path):
    """Runs a closed column with more lines, and with a table in `rows.csv` if rows are given."""

    def run(text, rows=(), command=("run", "--out", "out")):
        (tmp_path / "case.toml").write_text(COLUMN + text)
        (tmp_path / "rows.csv").write_text("t,v\n" + "".join(f"{t!r},{v!r}\n" for t, v in rows))
        return run_main(command[0], "case.toml", *command[1:])

    return run


def assert_leaves(result, exact, species=None):
    """The run ends without a warning, and u is `exact` within the accuracy and its own figure."""
    status, output, errors = result
    assert status == 0
    assert "warning" not in output + errors
    found = summary("out")["species"][species] if species else summary("out")
    error = abs(found["probes"][0] - exact)
    assert error < 1e-2 * exact
    assert error < 3 * found["errors"]["probes"][0] + 1e-9 * exact


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("1 if t < 1 else 0", 1),
        ("1e9 if t < 1e-9 else 0", 1),
        (SECOND, 1),
        ("1 if 2e9 - 2 < t < 2e9 - 1 else 0", 1),
        ("exp(-(t - 70)**2)", ROOT_OF_PI),
        ("exp(-(t - 7e8)**2)", ROOT_OF_PI),
        ("exp(-(t - 70)*(t - 70))", ROOT_OF_PI),
        ("t*exp(-t)", 1),
        ("exp(-t)/sqrt(t)", ROOT_OF_PI),
        ("exp(-(t - 70)**2) + 1e-7*exp(-((t - 1e10)/1e7)**2)", 2 * ROOT_OF_PI),
    ],
)
@pytest.mark.quick("t < 1 ", "1e-9", "2e9", "7e8", "t.exp")
def test_a_source_leaves_its_integral(source, exact, run):
    assert_leaves(run(f'{MIXED}equation.source = "{source}"'), exact)


@pytest.mark.parametrize(
    "rows",
    [
        [(70, 0), (70, 1), (71, 1), (71, 0)],
        [(70, 0), (71, 1), (72, 0)],
        [(1e6 + i / 500, math.sin(math.pi * min(i, 1000 - i) / 1000) ** 2) for i in range(1001)],
    ],
    ids=["box", "triangle", "dense"],
)
def test_a_table_leaves_its_integral(rows, run):
    text = MIXED + 'equation.source = { table = "rows.csv" }'
    assert_leaves(run(text, [(0, 0), *rows, (2e10, 0)]), 1)


PLACES = {
    "flux": (f'boundary = [{{ on = "left", flux = "{SECOND}" }}]', 1),
    "point": (f'source = [{{ at = [0.3], rate = "{SECOND}" }}]', 1),
    "well": (
        'flow = { conductivity = 1, boundary = [{ on = "right", head = 0 }] }\n'
        f'well = [{{ name = "w", at = [0.3], water = "({SECOND})/100", value = 100 }}]',
        1,
    ),
    "reaction": ('equation.reaction = "1 if t < 1 else 0"\ntime.initial = 1', math.exp(-1)),
    # After the pulse, u = 1 / (1 + k t).
    "nonlinear": (f'equation.source = "({SECOND}) - 1e-10*u**2"', 1 / 3),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.quick("flux", "point")
def test_a_pulse_acts_in_any_datum(place, run):
    text, exact = PLACES[place]
    assert_leaves(run(MIXED + text), exact)


@pytest.mark.slow
def test_a_boundary_value_feeds_another_species(run):
    """The integral of A over time is cosh(1 - x) / cosh(1), and all that decays of it becomes B."""
    text = (
        'species.A.diffusion = 1\nspecies.A.source = "-A"\n'
        f'species.A.boundary = [{{ on = "left", value = "{SECOND}" }}]\n'
        'species.B = { diffusion = 1e-3, source = "A" }'
    )
    assert_leaves(run(text), math.tanh(1), "B")


def test_early_outputs_are_kept(run):
    text = MIXED + 'equation.source = "1 if t < 1.5 else 0"\ntime.outputs = [1, 2]'
    assert_leaves(run(text), 1.5)
    masses = {row["time"]: row["mass"] for row in read_table(Path("out/steps.csv"))}
    assert [masses[1], masses[2]] == pytest.approx([1, 1.5])
    assert Time(end=2e10, outputs=[1e-6, 1, 1 + 1e-15, 2]).outputs == (1e-6, 1, 2)


@pytest.mark.parametrize(
    ("source", "when"),
    [
        ('"1 if 1e10 < t < 1e10 + 0.1 else 0"', "1e+10"),
        ('"1 if 1e10 < t < 1e10 + 1e-4 else 0"', "1e+10"),
        ('"exp(-((t - 1e10)/1e-3)**2)"', "1e+10"),
        ('"1 if t < 1e-40 else 0"', "0"),
        ('{ table = "rows.csv" }', "1e+10"),
    ],
)
def test_a_pulse_within_rounding_is_refused(source, when, run):
    rows = [(0, 0), (1e10, 0), (1e10, 1), (1e10 + 0.01, 1), (1e10 + 0.01, 0), (2e10, 0)]
    status, _, errors = run(f"{MIXED}equation.source = {source}", rows, ["check"])
    assert status == 2
    assert f"equation.source: its pulse at t = {when} lasts less than" in errors
    assert "longer and lower" in errors


@pytest.mark.parametrize(
    "source",
    [
        "1 if 70 < t < 70 else 0",
        "1 if t <= 0 else 0",
        "(1 if t <= 70 else 0) + (1 if t >= 70 else 0)",
        "tanh((t - 70)/1e-12)",
    ],
)
def test_a_jump_or_a_pulse_of_no_length_is_not_refused(source, run):
    assert run(f'{MIXED}equation.source = "{source}"', command=["check"])[0] == 0
