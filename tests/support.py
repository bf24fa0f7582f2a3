"""Helpers shared by the tests."""

import collections
import json
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import hpc_asfem as asfem
from hpc_asfem import environment
from hpc_asfem.case.box import box_domain
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import load_case
from hpc_asfem.output.history import read_history

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
ROOT = Path(__file__).parents[1]
ONE_LEVEL = asfem.Adapt(max_levels=1)
#: For the tests that need several meshes, which the default degree would often make needless.
LINEAR, DEGREE_1 = asfem.Method(degree=1), ("--set", "method.degree=1")
TIGHT = asfem.Solver(rtol=1e-12)


def _expecting(pattern):
    return pytest.mark.filterwarnings(f"ignore:.*({pattern}):hpc_asfem.ProblemWarning")


#: Marks for the tests whose runs are meant to earn a warning. Any other fails a test.
overshoots = _expecting("overshoots by")
unresolved = _expecting("does not resolve the solution|much smaller than")
misses_its_aim = _expecting("is not met")
cuts_its_goal = _expecting("does not follow the goal")
leaks = _expecting("divergence (makes|loses)")
compresses = _expecting("may be ill-posed")


def box(lengths, cells, comm=WORLD):
    """A rectangle or a box with a corner at the origin, and its coordinates."""
    domain = box_domain(comm, [[0] * len(lengths), list(lengths)], cells)
    return domain, ufl.SpatialCoordinate(domain.mesh)


def unit_mesh(dim, n, comm=WORLD):
    return box([1] * dim, n, comm)


def last_level(*arguments, **options):
    return collections.deque(asfem.solve(*arguments, **options), maxlen=1)[0]


def manufactured(domain, u, velocity, reaction=0, diffusion=0, boundary=None, **more):
    """The problem whose solution is u."""
    source = ufl.dot(ufl.as_vector(velocity), ufl.grad(u)) + reaction * u
    source -= ufl.div(diffusion * ufl.grad(u)) if diffusion != 0 else 0
    boundary = boundary or [asfem.Boundary(value=u)]
    return asfem.Problem(domain, velocity, reaction, diffusion, source, boundary, exact=u, **more)


def reference_problem(comm=WORLD, n=8):
    domain, (x, y) = unit_mesh(2, n, comm)
    return asfem.Problem(domain, (3, 1), 1, 0, x * y**2, [asfem.Boundary(value=1 + x - y**3)])


def case_levels(name, *overrides, comm=WORLD):
    case = load_case(str(name), overrides)
    problem = build_problem(case, build_domain(case, comm))
    return asfem.solve(problem, case.method, case.adapt, case.solver)


def case_rows(name, *overrides, comm=WORLD):
    return [level.row() for level in case_levels(name, *overrides, comm=comm)]


def column(rows, key):
    return np.array([row[key] for row in rows])


def slope(rows, key):
    return np.polyfit(np.log(column(rows, "dofs")), np.log(column(rows, key)), 1)[0]


def integrate(form):
    """By DOLFINx's own assembly."""
    compiled = dolfinx.fem.form(form)
    return compiled.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(compiled))


def assert_same_run(rows, expected, rtol=1e-6):
    for key in ("level", "cells", "dofs"):
        assert column(rows, key).tolist() == column(expected, key).tolist()
    for key in ("estimate", "u_mean"):
        np.testing.assert_allclose(column(rows, key), column(expected, key), rtol=rtol)


def command(*arguments, ranks=1, before=None):
    """The command line; `before` is Python that each rank runs first, to inject a fault."""
    program = ["-m", "hpc_asfem"]
    if before:
        start = "import sys\nfrom hpc_asfem.cli.main import main\nsys.exit(main())"
        program = ["-c", f"import hpc_asfem\nfrom mpi4py import MPI\n{before}\n{start}"]
    launcher = [environment.mpirun(), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *program, *map(str, arguments)]


def execute(words, status=0, env=None, timeout=600, **options):
    """Run a command and require this exit status, unless it is None."""
    result = subprocess.run(
        list(map(str, words)),
        env=environment.without_launcher() | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert status is None or result.returncode == status, result.stdout + result.stderr
    return result


def cli(*arguments, ranks=1, before=None, **options):
    return execute(command(*arguments, ranks=ranks, before=before), **options)


def history(folder):
    return read_history(Path(folder))


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def on_call(target, call, action, rank=0):
    """Python that does `action` on one rank just before the nth call of a function."""
    module, name = target.split(":")
    return f"""
import importlib, itertools, os, signal
module = importlib.import_module("{module}")
def wrapped(*arguments, original=module.{name}, calls=itertools.count(1), **options):
    if next(calls) == {call} and MPI.COMM_WORLD.rank == {rank}:
        {action}
    return original(*arguments, **options)
module.{name} = wrapped
"""


def written(path, writer):
    if WORLD.rank == 0:
        writer(path)
    WORLD.Barrier()
    return path
