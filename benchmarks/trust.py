"""Whether the error figure can be trusted, on problems with known solutions.

    benchmarks/trust.py [--seed N] [--only TEXT] [--refinement NAME] [--quick]

Each problem is solved to its accuracy, and again with the default strategy to a small size.
"""

import argparse
import math
import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from common import row, table
from trust_problems import Trial, trials

import hpc_asfem as asfem
from hpc_asfem.case.box import box_domain
from hpc_asfem.grid import simplex

_COMPARED_UP_TO = {2: 25_000, 3: 8000}  # Dofs; the direct solver sets this limit.
_ONE_LEVEL = asfem.Adapt(max_levels=1)


class Outcome(NamedTuple):
    """The two runs' last levels, and the worst of the comparisons on their meshes."""

    reason: str
    dofs: int
    error_over_accuracy: float
    effectivities: list[float]
    warned: list[bool]
    over_cip: float
    solver_share: float


def true_error(trial: Trial, level: asfem.Level, on_its_mesh: asfem.Level) -> float:
    """By the product's adaptive quadrature, or on points that crowd towards a side's layer."""
    if not trial.layers:
        assert on_its_mesh.l2_error is not None
        return on_its_mesh.l2_error
    dim, random, count = len(trial.box[0]), np.random.default_rng(0), 100_000
    x, density = random.uniform(size=(count, dim)), 1.0
    share = 1 / (len(trial.layers) + 1)
    for part, (axis, end) in enumerate(trial.layers):
        chosen = slice(int(part * share * count), int((part + 1) * share * count))
        x[chosen, axis] = abs(end - 1e-11 ** x[chosen, axis])
    for axis, end in trial.layers:
        density = density + 1 / (np.maximum(abs(x[:, axis] - end), 1e-11) * math.log(1e11))
    low, high = np.array(trial.box)
    points = np.pad(low + x * (high - low), ((0, 0), (0, 3 - dim)))
    exact = trial.data(np, points.T)["exact"]
    tree = dolfinx.geometry.bb_tree(level.mesh, dim)
    # Cells are sought a little inside, where no rounding puts a point outside the mesh.
    inside = np.pad(low + np.clip(x, 1e-9, 1 - 1e-9) * (high - low), ((0, 0), (0, 3 - dim)))
    cells = _cells_of(level, dolfinx.geometry.compute_collisions_points(tree, inside), inside)
    difference = level.solution.eval(points, cells)[:, 0] - exact
    return math.sqrt((difference**2 / density).sum() / (exact**2 / density).sum())


def _cells_of(level: asfem.Level, candidates: Any, points: Any) -> Any:
    owners = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    vertices = level.state.grid.vertices[candidates.array]
    depth = simplex.locate(vertices, points[owners, None])[:, 0].min(axis=1)
    return candidates.array[np.lexsort([depth, owners])[candidates.offsets[1:] - 1]]


def _again(trial: Trial, level: asfem.Level, name: str = "bubble", solver: Any = None) -> Any:
    problem = trial.problem(level.domain, with_exact=not trial.layers)
    method = asfem.Method(name, level.degree)
    (again,) = asfem.solve(problem, method, _ONE_LEVEL, asfem.Solver(solver))
    return again, true_error(trial, again, again)


def _distance(first: asfem.Level, second: asfem.Level) -> float:
    grid, degree = first.state.grid, first.state.solution.degree
    u, v = (level.state.solution.values for level in (first, second))
    root, volumes = simplex.mass_root(grid.dim, degree), simplex.measures(grid.vertices)
    return math.sqrt(
        volumes @ (((u - v) @ root) ** 2).sum(1) / (volumes @ ((u @ root) ** 2).sum(1))
    )


def assess(trial: Trial, refinement: str | None = None, quick: bool = False) -> Outcome:
    """With `quick`, only the run to an accuracy."""
    dim, method = len(trial.box[0]), asfem.Method(degree=trial.degree)
    runs = [asfem.Adapt(accuracy=trial.accuracy, refinement=refinement)]
    runs += [asfem.Adapt(max_dofs=_COMPARED_UP_TO[dim] // 2, refinement=refinement)] * (not quick)
    lasts, errors, warned, over_cip, solver_share = [], [], [], 0.0, 0.0
    for adapt in runs:
        problem = trial.problem(box_domain(MPI.COMM_SELF, trial.box, trial.cells))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            levels = list(asfem.solve(problem, method, adapt))
            warned.append(any("unreliable" in str(warning.message) for warning in caught))
            lasts.append(levels[-1])
            errors.append(_again(trial, levels[-1])[1])
            small = [level for level in levels if level.dofs <= _COMPARED_UP_TO[dim]]
            for level in [] if quick else small[-1:]:
                default, error = _again(trial, level)
                direct = _again(trial, level, solver="direct")[0]
                over_cip = max(over_cip, error / _again(trial, level, "cip")[1])
                solver_share = max(solver_share, _distance(default, direct) / error)
    ratios = [last.l2_estimate / error for last, error in zip(lasts, errors, strict=True)]
    first = lasts[0]
    return Outcome(
        first.finished,
        first.dofs,
        errors[0] / trial.accuracy,
        ratios,
        warned,
        over_cip,
        solver_share,
    )


def _assess_number(index: int, options: argparse.Namespace) -> Outcome:
    trial = trials(options.seed)[index]
    return assess(
        replace(trial, degree=options.degree or trial.degree), options.refinement, options.quick
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the problems whose names match this pattern")
    parser.add_argument("--refinement")
    parser.add_argument("--degree", choices=["auto"], help="in place of each problem's own")
    parser.add_argument("--quick", action="store_true", help="only the runs to an accuracy")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    chosen = {i: t for i, t in enumerate(trials(options.seed)) if re.search(options.only, t.name)}
    headings = ("error / accuracy", "estimate / error", "error / CIP's", "solver's share")
    table("problem", "p", "ends by", "dofs", *headings)
    outcomes = []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(partial(_assess_number, options=options), chosen)
        for trial, outcome in zip(chosen.values(), found, strict=True):
            outcomes.append(outcome)
            pairs = zip(outcome.effectivities, outcome.warned, strict=True)
            row(
                *(trial.name, options.degree or trial.degree, outcome.reason, f"{outcome.dofs:,}"),
                f"{outcome.error_over_accuracy:.2f}",
                ", ".join(f"{ratio:.2f}{' (warned)' * warned}" for ratio, warned in pairs),
                *(f"{outcome.over_cip:.2f}", f"{outcome.solver_share:.0e}"),
            )
    _summarise(outcomes)


def _summarise(outcomes: list[Outcome]) -> None:
    ratios = np.array([outcome.effectivities for outcome in outcomes])
    silent = ratios[~np.array([outcome.warned for outcome in outcomes])]
    met = [outcome.error_over_accuracy for outcome in outcomes if outcome.reason == "accuracy"]
    within = ((ratios >= 0.5) & (ratios <= 2)).all(axis=1).sum()
    table("", "measured")
    row("problems with the estimate within 0.5 to 2 of the error", f"{within} of {len(ratios)}")
    row("least estimate over error without a warning", f"{silent.min():.2f}")
    row(f"largest error over accuracy, of {len(met)} runs that claim it", f"{max(met):.2f}")
    row("largest error over plain CIP's", f"{max(o.over_cip for o in outcomes):.2f}")
    row(
        "largest distance to the direct solve over the error",
        f"{max(o.solver_share for o in outcomes):.0e}",
    )


if __name__ == "__main__":
    main()
