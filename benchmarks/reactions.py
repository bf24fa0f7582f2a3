"""Bounds, nonlinear terms and species. Prints the tables of docs/reactions.md."""

import math
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from common import located, main, row, run, table, warm

from hpc_asfem import Level, Problem, solve
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import load_case
from hpc_asfem.grid.convert import to_function
from hpc_asfem.grid.grid import Field


def bounds() -> None:
    """Default runs over those with bounds = "none", which have the same meshes and steps."""
    table("case", "p", "range without", "field's L² error", "its mass changed by", "time")
    for name, degree in (
        ("rotating-front", 1),
        ("rotating-front", 2),
        ("rotating-front", 3),
        ("leveque", 1),
        ("leveque", 2),
    ):
        settings = [(f"method.degree={degree}", *more) for more in (("method.bounds=none",), ())]
        with tempfile.TemporaryDirectory() as folder:
            # The runs take turns, and each counts with its best time, writing included.
            times = [[_seconds(name, each, Path(folder)) for each in settings] for _ in range(3)]
        case = load_case(located(name), settings[1])
        problem = build_problem(case, build_domain(case, MPI.COMM_SELF))
        with warnings.catch_warnings(action="ignore"):
            *_, level = solve(problem, case.method, case.adapt)
        free, kept = level.state.solution, level.nodal_values
        errors, masses = zip(
            *(_error_and_mass(problem, level, u) for u in (free, kept)), strict=True
        )
        without, default = np.min(times, axis=0)
        row(
            *(name, degree, f"{free.values.min():.2f} to {free.values.max():.2f}"),
            *(f"{errors[1] / errors[0]:.2f}", f"{abs(masses[1] / masses[0] - 1):.0e}"),
            f"{default / without:.2f}",
        )


def _seconds(case: str, settings: Sequence[str], folder: Path) -> float:
    start = time.perf_counter()
    run(case, *settings, folder=folder)
    return time.perf_counter() - start


def _error_and_mass(problem: Problem, level: Level, field: Field) -> tuple[float, float]:
    """Of a field on the level's mesh."""
    u, x = to_function(level.mesh, field, "u"), ufl.SpatialCoordinate(level.mesh)
    symbols = {ufl.SpatialCoordinate(problem.tagged_domain.mesh): x}
    symbols |= dict.fromkeys(ufl.algorithms.extract_coefficients(problem.exact), level.time)
    dx = ufl.dx(metadata={"quadrature_degree": 12})
    forms = ((u - ufl.replace(problem.exact, symbols)) ** 2 * dx, u * dx)
    square, mass = (dolfinx.fem.assemble_scalar(dolfinx.fem.form(each)) for each in forms)
    return math.sqrt(square), mass


def newton() -> None:
    """Newton's steps on each level."""
    table("case", "first level", "most after it", "levels")
    for case, *settings in (("bratu",), ("bratu", "method.degree=2"), ("flame",)):
        first, *others = (int(level["newton_steps"]) for level in run(case, *settings))
        row(" ".join([case, *settings]), first, max(others), 1 + len(others))


def species() -> None:
    """The error of each species over the accuracy."""
    table("case", "accuracy", "A", "B", "C", "least value", "dofs")
    for case, accuracy in (("chain", 1e-3), ("chain", 1e-5), ("flame", 1e-2)):
        last = run(case, f"adapt.accuracy={accuracy}")[-1]
        errors = (f"{last[f'{name}.l2_error'] / accuracy:.2f}" for name in "ABC")
        least = min(last[f"{name}.u_min"] for name in "ABC")
        row(case, accuracy, *errors, f"{least:.1e}", f"{last['dofs']:,.0f}")


def five_species() -> None:
    """A plume and four daughters with other rates, against the plume alone."""
    table("run", "one, s", "five, s", "ratio")
    chain = ["species.A0.boundary=[{on='left', value='plume'}]", "species.A0.reaction=1"]
    for n in range(1, 5):
        chain.append(f"species.A{n}={{reaction={1 + n / 4}, source='{(3 + n) / 4}*A{n - 1}'}}")
    one = ["boundary[0].value=plume", "equation.reaction=1"]
    for name, *settings in (
        ("steady, to an accuracy of 3e-4", "adapt.accuracy=3e-4"),
        ("steady, on one mesh", "mesh.cells=300", "adapt.max_levels=1"),
        ("in time, to an accuracy of 1e-2", "time.end=1"),
        ("in time, on one mesh", "time.end=1", "mesh.cells=60", "adapt.max_levels=1"),
    ):
        warm("plume", *one, *settings)
        warm("plume", *chain, *settings)
        alone, five = (run("plume", *each, *settings)[-1]["seconds"] for each in (one, chain))
        row(name, f"{alone:.1f}", f"{five:.1f}", f"{five / alone:.1f}")


if __name__ == "__main__":
    main(__doc__, [bounds, newton, species, five_species])
