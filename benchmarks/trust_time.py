"""Whether runs in time meet the accuracy that they claim, on problems with independent answers.

    benchmarks/trust_time.py [--seed N] [--only TEXT] [--method NAME]

A run claims its accuracy unless it warns that it has missed it. Where the answer is a formula, the
straight lines through its probes' values are judged too, at all times.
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

import basix
import numpy as np
import trust_curves
import trust_time_problems
from common import row, table
from trust_time_problems import Trial

import hpc_asfem as asfem
from hpc_asfem.case.box import box_domain
from hpc_asfem.grid import simplex


class Outcome(NamedTuple):
    verdict: str
    """"claimed", "warned", or the error."""
    error_over_accuracy: float = math.inf
    effectivity: float = math.nan
    steps: int = 0
    dofs: int = 0
    seconds: float = 0.0
    lines_over_accuracy: float = math.nan
    points_over_figures: float = math.nan
    doubts_curves: bool = False


def trials(seed: int = 0) -> list[Trial]:
    return [*trust_time_problems.trials(seed), *trust_curves.trials(seed)]


def curve_errors(trial: Trial, rows: list[Any], sizes: Any) -> tuple[float, float]:
    """The worst error of the lines over their curve's range, and of a row over its figure.

    A row has the time, and the values and the figures as (species, probes). A range is at least a
    twentieth of the species' largest root mean square, which is in `sizes`.
    """
    assert trial.formula is not None
    times, values, figures = map(np.array, zip(*rows, strict=True))
    dense = np.interp(np.arange(0, len(times) - 1, 1 / 8), np.arange(len(times)), times)
    # A formula may be singular at the start, which is exempt.
    dense = dense[dense > 1e-3 * times[-1]]
    lines, points = [], []
    for index, probe in enumerate(trial.probes):
        for species, exact in enumerate(trial.formula(probe, dense)):
            size = max(np.ptp(exact), 0.05 * sizes[species])
            own = values[:, species, index]
            lines.append(np.abs(np.interp(dense, times, own) - exact).max() / size)
            errors = np.abs(own[1:] - trial.formula(probe, times[1:])[species])
            # An error far below the accuracy harms nobody, whatever its figure.
            points.append(
                np.max(
                    errors / np.maximum(figures[1:, species, index], 0.1 * trial.accuracy * size)
                )
            )
    return max(lines), max(points)


def true_errors(trial: Trial, level: asfem.Level) -> list[tuple[float, float]]:
    """Of each species: relative to it less the baseline, and to all of it."""
    grid, dim = level.state.grid, len(trial.box)
    points, weights = basix.make_quadrature(
        simplex.CELL_TYPES[dim], 12, basix.QuadratureType.gauss_jacobi
    )
    corners, owned = simplex.barycentric(points), grid.vertices[: grid.owned]
    volumes, found = simplex.measures(owned), []
    answers = trial.answer(np.moveaxis(corners @ owned, -1, 0)[:dim])
    for part, answer in zip(level.parts, answers, strict=True):
        u = part.nodal_values
        values = (
            u.values[: grid.owned] @ simplex.basis_at(simplex.lagrange(dim, u.degree), corners).T
        )
        error, *sizes = (
            math.sqrt(grid.comm.allreduce(volumes @ each**2 @ weights))
            for each in (values - answer, answer - trial.baseline, answer)
        )
        found.append((error / sizes[0], error / sizes[1]))
    return found


def assess(trial: Trial, name: str | None = None, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    problem = trial.pose(box_domain(comm, [[0] * len(trial.box), trial.box], trial.cells))
    problem = replace(problem, time=replace(problem.time, probes=trial.probes))
    rows, sizes = [], 0.0
    method = asfem.Method(name, trial.degree) if name else asfem.Method(degree=trial.degree)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for level in asfem.solve(problem, method, asfem.Adapt(accuracy=trial.accuracy)):
                values = [part.probe(trial.probes) for part in level.parts]
                rows.append(
                    (level.time, values, [p.probe_errors(trial.probes) for p in level.parts])
                )
                sizes = np.maximum(sizes, [p.errors.signal / p.volume**0.5 for p in level.parts])
        except asfem.AsfemError as error:
            return Outcome(str(error))
    errors = true_errors(trial, level)
    worst = int(np.argmax([error for error, _ in errors]))
    lines, points = curve_errors(trial, rows, sizes) if trial.formula else (math.nan, math.nan)
    return Outcome(
        "warned" if any("is not met" in str(each.message) for each in caught) else "claimed",
        errors[worst][0] / trial.accuracy,
        level.parts[worst].l2_estimate / errors[worst][1],
        level.steps,
        level.dofs,
        level.seconds,
        lines / trial.accuracy,
        points,
        any("may be off" in str(each.message) for each in caught),
    )


def _assess_number(index: int, options: argparse.Namespace) -> Outcome:
    trial = trials(options.seed)[index]
    return assess(replace(trial, degree=options.degree or trial.degree), options.method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the problems whose names match this pattern")
    parser.add_argument("--method")
    parser.add_argument("--degree", choices=["auto"], help="in place of each problem's own")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    chosen = {i: t for i, t in enumerate(trials(options.seed)) if re.search(options.only, t.name)}
    table(
        "problem",
        "p",
        "accuracy",
        "verdict",
        "error / accuracy",
        "estimate / error",
        "curves / accuracy",
        "probes / figures",
        "steps",
        "dofs",
        "seconds",
    )
    outcomes = []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(partial(_assess_number, options=options), chosen)
        for trial, outcome in zip(chosen.values(), found, strict=True):
            outcomes.append(outcome)
            verdict, over, effectivity, steps, dofs, seconds, lines, points, doubts = outcome
            row(
                trial.name,
                options.degree or trial.degree,
                f"{trial.accuracy:g}",
                verdict,
                f"{over:.2g}",
                f"{effectivity:.2g}",
                f"{lines:.2g}" + ", warned" * doubts,
                f"{points:.2g}",
                steps,
                f"{dofs:,}",
                f"{seconds:.1f}",
            )
    claimed = [each.error_over_accuracy for each in outcomes if each.verdict == "claimed"]
    table("", "measured")
    row("runs that fail", sum(each.verdict not in ("claimed", "warned") for each in outcomes))
    row(
        f"largest error over accuracy, of {len(claimed)} runs that claim it",
        f"{max(claimed, default=0):.2f}",
    )
    row(
        "runs that meet it",
        f"{sum(each.error_over_accuracy <= 1 for each in outcomes)} of {len(outcomes)}",
    )
    judged = [each for each in outcomes if math.isfinite(each.lines_over_accuracy)]
    silent = [each.lines_over_accuracy for each in judged if not each.doubts_curves]
    row(
        f"largest error of a curve over accuracy, of {len(silent)} runs without a warning",
        f"{max(silent, default=0):.2f}",
    )
    row(
        "largest error of a probe over its figure",
        f"{max((e.points_over_figures for e in judged), default=0):.2f}",
    )


if __name__ == "__main__":
    main()
