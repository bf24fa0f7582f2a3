"""The degree and the refinement that "auto" chooses."""

from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    SELF,
    WORLD,
    assert_same_run,
    cli,
    column,
    history,
    last_level,
    manufactured,
    slope,
    summary,
    unit_mesh,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    Goal,
    InputError,
    Method,
    Problem,
    Time,
    current_time,
    solve,
)
from hpc_asfem.adapt.run import Run
from hpc_asfem.settings import Solver

AUTO = Method(degree="auto")


def wave(cells, waves=1.0, comm=WORLD):
    domain, (x, y) = unit_mesh(2, cells, comm)
    u = ufl.sin(waves * (3 * y - 1.5 * x))
    return Problem(domain, (2, 1), boundary=[Boundary(value=u)], exact=u)


def layer(width, **more):
    domain, (x, y) = unit_mesh(2, 8)
    front = ufl.tanh((y - x / 3 - 0.4) / width)
    return Problem(domain, (3, 1), boundary=[Boundary(value=front)], exact=front, **more)


@pytest.mark.parametrize("degree", [4, 5])
def test_high_degrees_converge_at_their_rate(degree):
    adapt = Adapt(strategy="uniform", max_levels=4)
    rows = [level.row() for level in solve(wave(3, 2), Method(degree=degree), adapt)]
    del rows[0]  # Its diagonals all run one way, and the others' do not.
    assert -2 * slope(rows, "l2_error") > degree + 0.7
    assert rows[-1]["l2_estimate"] == pytest.approx(1.1 * rows[-1]["l2_error"], rel=0.2)


def test_more_digits_get_a_higher_degree():
    rough, fine = (last_level(wave(4), AUTO, Adapt(accuracy=each)) for each in (1e-2, 1e-8))
    assert rough.degree < fine.degree == 5
    assert (rough.l2_error < 1e-2, fine.l2_error < 1e-8, fine.dofs < 10_000) == (True, True, True)


def test_a_mesh_that_is_fine_enough_is_solved_once_at_degree_one():
    (level,) = solve(wave(80), AUTO, Adapt(accuracy=1e-3, refinement="auto"))
    assert (level.degree, level.finished) == (1, "accuracy")


def test_the_accuracy_of_a_goal_sets_the_degree_too():
    def degree(cells, accuracy):
        problem = replace(wave(cells), goal=Goal(accuracy=accuracy))
        return Run(problem, AUTO, Adapt(), Solver()).model.method.p

    assert (degree(80, 1e-2), degree(4, 1e-2), degree(4, 1e-8)) == (1, 3, 5)


@pytest.mark.partition
@pytest.mark.slow
def test_the_degree_rises_on_a_large_mesh_on_any_ranks_and_after_a_resume():
    def levels(comm, **options):
        return list(solve(wave(50, 12, comm), AUTO, Adapt(accuracy=2e-4), **options))

    whole = levels(WORLD)
    rows = [level.row() for level in whole]
    assert rows[0]["degree"] == 1 < rows[-1]["degree"]
    assert rows[-1]["cells"] < 2 * rows[0]["cells"]
    assert rows[-1]["l2_error"] < 2e-4
    assert_same_run(
        rows, WORLD.bcast(None if WORLD.rank else [each.row() for each in levels(SELF)])
    )
    assert_same_run([level.row() for level in levels(WORLD, resume=whole[0])], rows[1:])


def test_the_degree_stays_within_the_limit_of_dofs():
    with pytest.warns(UserWarning, match="is not met"):
        levels = list(solve(wave(50, 12), AUTO, Adapt(accuracy=1e-6, max_dofs=12_000)))
    assert {level.degree for level in levels} == {1}


@pytest.mark.mpi
def test_in_time_it_rises_before_the_first_step(monkeypatch):
    monkeypatch.setattr("hpc_asfem.adapt.run.first_degree", lambda *_: 1)
    domain, (x, y) = unit_mesh(2, 6)
    u = ufl.sin(6 * (x + y - current_time(domain.mesh)))
    time = Time(end=0.2, initial=u)
    problem = Problem(domain, (1, 0), boundary=[Boundary(value=u)], exact=u, time=time)
    rows = [level.row() for level in solve(problem, AUTO, Adapt(accuracy=1e-3))]
    assert len(set(column(rows, "degree"))) == 1 < rows[0]["degree"]
    assert column(rows, "steps").tolist() == list(range(len(rows)))
    assert rows[-1]["l2_error"] < 1e-3


def refined_by(problem, accuracy):
    run = Run(problem, Method(degree=3), Adapt(accuracy=accuracy, refinement="auto"), Solver())
    *_, level = run.levels()
    assert level.l2_error < 2 * accuracy
    return run.refiner.name, level.dofs


@pytest.mark.mpi
def test_only_a_thin_layer_gets_stretched_cells(notices):
    domain, (x, y) = unit_mesh(2, 8)
    bump = ufl.exp(-30 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    assert refined_by(manufactured(domain, bump, (3, 1)), 1e-5)[0] == "longest-edge"
    assert "stretched" not in notices.text
    name, dofs = refined_by(layer(1e-3), 1e-3)
    assert (name, dofs < 40_000, notices.text.count("stretched")) == ("anisotropic", True, 1)


def test_a_field_keeps_the_cells_from_being_stretched():
    problem = layer(1e-3)
    nothing = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.domain.mesh, ("P", 1)))
    problem = Problem(
        problem.domain, (3, 1), source=nothing, boundary=problem.boundary, exact=problem.exact
    )
    assert refined_by(problem, 3e-2)[0] == "longest-edge"


@pytest.mark.slow
def test_a_long_run_that_would_have_gained_much_says_so_once(notices):
    last_level(wave(10), Method(degree=1), Adapt(accuracy=1e-3))
    assert "auto" not in notices.text
    last_level(wave(240), adapt=Adapt(max_levels=1))
    assert "auto" not in notices.text
    last_level(wave(10), Method(degree=1), Adapt(accuracy=1e-5, max_dofs=10**6))
    assert notices.text.count('method.degree = "auto"') == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": "auto", "bubble_degree": 4}, "does not go with method.bubble_degree"),
        ({"degree": "Auto"}, 'Give "auto", or a number from 1 to 5'),
        ({"degree": 6}, "from 1 to 5"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Method(**options)


@pytest.mark.slow
def test_the_files_say_what_ran_and_a_run_resumes_at_its_degree(tmp_path):
    case = ["arc-layer", "--set=define.delta=0.1", "--out", tmp_path]
    cli("run", *case, "--set=method.degree=3", "--accuracy", "1e-2")
    case += ["--set=method.degree=auto", "--set=adapt.refinement=auto"]
    cli("run", *case, "--accuracy", "1e-3", "--resume")
    first = summary(tmp_path)
    assert (first["degree"], first["refinement"]) == (3, "longest-edge")
    assert first["case"]["method"]["degree"] == "auto"
    cli("run", *case, "--accuracy", "1e-7", "--resume")
    degrees = column(history(tmp_path), "degree")
    assert (degrees[0], (np.diff(degrees) >= 0).all()) == (3, True)
    assert summary(tmp_path)["degree"] == degrees[-1] > 3
    cli("plot", tmp_path)
