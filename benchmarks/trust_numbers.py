"""Whether the errors of numbers and goals can be trusted, on the problems of both trust benchmarks.

    benchmarks/trust_numbers.py SECTION [--seed N] [--only TEXT]

`steady` and `time` add probes, an integral and, if steady, two fluxes to each problem.
`steady-goals` and `time-goals` ask for one of those as a goal with an accuracy.
"""

import argparse
import collections
import math
import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import trust_problems
import trust_time_problems
import ufl
from common import row, table

import hpc_asfem as asfem
from hpc_asfem.case.box import box_domain

_PROBES, _SIDES = 6, ("right", "top")
_GAUSS_POINTS = {2: 300, 3: 40}  # Along an axis, for the integral in time.
_NOISE = {"steady": 1e-8, "time": 1e-4}  # Of the reference, relative to the range of u.


class Number(NamedTuple):
    kind: str
    goal: asfem.Goal
    exact: float
    noise: float


def _weight(m: Any, x: Any, low: Any, high: Any) -> Any:
    squares = sum(((x[i] - low[i]) / (high[i] - low[i]) - 0.45) ** 2 for i in range(len(low)))
    return m.exp(-8 * squares)


def _points(random: np.random.Generator, low: Any, high: Any) -> Any:
    return low + (high - low) * random.uniform(0.02, 0.98, (_PROBES, len(low)))


def steady_numbers(trial: trust_problems.Trial, seed: int) -> tuple[asfem.Problem, list[Number]]:
    """The exact integrals are those of a problem whose solution is 1."""
    domain = box_domain(MPI.COMM_SELF, trial.box, trial.cells)
    problem, (low, high) = trial.problem(domain, with_exact=True), np.array(trial.box, float)
    u, x, normal = problem.exact, ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    kappa = problem.diffusion
    kappa = ufl.as_matrix(kappa) if isinstance(kappa, list | np.ndarray) else kappa
    flux = ufl.dot(ufl.as_vector(problem.velocity) * u - kappa * ufl.grad(u), normal)
    weight = _weight(ufl, x, low, high)
    goals = {"integral": asfem.Goal(weight=weight)}
    goals |= {side: asfem.Goal(over="boundary", on=side, flux=True) for side in _SIDES}
    known = {side: asfem.Goal(over="boundary", on=side, weight=flux) for side in _SIDES}
    known |= {"integral": asfem.Goal(weight=weight * u)}
    ones = asfem.Problem(domain, reaction=1, source=1, integrals=known)
    (level,) = asfem.solve(ones, asfem.Method("cip"), asfem.Adapt(max_levels=1))
    sums, doubts, share = level.integrals, level.integral_errors, _NOISE["steady"]
    points = _points(np.random.default_rng(seed), low, high)
    values = [float(u(tuple(point))) for point in points]
    size = max(map(abs, values))
    numbers = [
        Number("probe", asfem.Goal(at=at), value, share * size)
        for at, value in zip(points.tolist(), values, strict=True)
    ]
    for key, goal in goals.items():
        alike = [abs(sums[other]) for other in goals if goals[other].flux == goal.flux]
        noise = max(share * max(alike), 0.1 * doubts[key], 1e-300)
        numbers.append(Number("flux" if goal.flux else key, goal, sums[key], noise))
    return replace(problem, exact=None), numbers


def numbers_in_time(
    trial: trust_time_problems.Trial, seed: int
) -> tuple[asfem.Problem, list[Number]]:
    """Of the last species, at the end."""
    high = np.array(trial.box, float)
    low, domain = 0 * high, box_domain(MPI.COMM_SELF, [[0] * len(high), trial.box], trial.cells)
    problem, points = trial.pose(domain), _points(np.random.default_rng(seed), low, high)
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS[len(high)])
    grid = np.reshape(np.meshgrid(*np.outer(high, nodes + 1) / 2, indexing="ij"), (len(high), -1))
    weights = math.prod(np.meshgrid(*np.outer(high, weights) / 2, indexing="ij")).ravel()
    values = trial.answer(np.hstack([points.T, grid]))[-1]
    species, weights = [None, *problem.species][-1], weights * _weight(np, grid, low, high)
    noise = _NOISE["time"] * np.abs(values - trial.baseline).max()
    numbers = [
        Number("probe", asfem.Goal(at=at, species=species), value, noise)
        for at, value in zip(points.tolist(), values.tolist(), strict=False)
    ]
    goal = asfem.Goal(
        weight=_weight(ufl, ufl.SpatialCoordinate(domain.mesh), low, high), species=species
    )
    numbers.append(Number("integral", goal, weights @ values[_PROBES:], noise * weights.sum()))
    return problem, numbers


def _last(problem: asfem.Problem, trial: Any, adapt: asfem.Adapt) -> asfem.Level:
    return collections.deque(asfem.solve(problem, asfem.Method(degree=trial.degree), adapt), 1)[0]


def figures(trial: Any, problem: asfem.Problem, numbers: list[Number]) -> list[tuple[str, float]]:
    """Each number's true error over its figure, unless both are within the reference's own."""
    points = [each.goal.at for each in numbers if each.goal.at]
    integrals = {
        str(i): replace(n.goal, species=None) for i, n in enumerate(numbers) if not n.goal.at
    }
    level = _last(
        replace(problem, integrals=integrals), trial, asfem.Adapt(accuracy=trial.accuracy)
    ).parts[-1]
    values = [*level.probe(points), *level.integrals.values()]
    errors = [*level.probe_errors(points), *level.integral_errors.values()]
    return [
        (each.kind, abs(value - each.exact) / max(error, each.noise))
        for each, value, error in zip(numbers, values, errors, strict=True)
        if max(abs(value - each.exact), error) > each.noise
    ]


def as_goal(index: int, trial: Any, problem: asfem.Problem, numbers: list[Number]) -> list[Any]:
    """Kinds take turns. Of a kind it is the smallest number that the reference has well enough."""
    accuracy = 1e-2 if problem.time or problem.tagged_domain.mesh.topology.dim == 3 else 1e-3
    usable = [each for each in numbers if each.noise < accuracy * abs(each.exact) / 2]
    kinds = sorted({each.kind for each in usable})
    if not kinds:
        return []
    chosen = min(
        (n for n in usable if n.kind == kinds[index % len(kinds)]), key=lambda n: abs(n.exact)
    )
    goal = replace(chosen.goal, accuracy=accuracy, exact=chosen.exact)
    adapt = asfem.Adapt(max_dofs=4000 if problem.time else 60_000)
    level = _last(replace(problem, goal=goal), trial, adapt)
    return [chosen.kind, not level.missed, level.goal_error / accuracy, level.dofs, level.seconds]


def _trials(options: argparse.Namespace) -> list[Any]:
    source = trust_problems if options.section.startswith("steady") else trust_time_problems
    return source.trials(options.seed)


def _assess(index: int, options: argparse.Namespace) -> Any:
    trial = _trials(options)[index]
    trial = replace(trial, degree=options.degree or trial.degree)
    add = steady_numbers if options.section.startswith("steady") else numbers_in_time
    with warnings.catch_warnings(action="ignore"):
        posed = add(trial, options.seed + index)
        try:
            if options.section.endswith("goals"):
                return as_goal(index, trial, *posed)
            return figures(trial, *posed)
        except asfem.AsfemError as error:
            return str(error)


def _show_figures(found: Any) -> None:
    ratios = collections.defaultdict(list)
    table("problem", "true error over figure")
    for name, pairs in found:
        row(name, " ".join(f"{kind[0]} {ratio:.2g}" for kind, ratio in pairs))
        for kind, ratio in pairs:
            ratios[kind].append(ratio)
    table("kind", "numbers", "with the error at most 3 figures", "largest", "median figure / error")
    for kind, each in {**ratios, "all": [r for own in ratios.values() for r in own]}.items():
        within = f"{np.mean(np.less_equal(each, 3)):.1%}"
        row(kind, len(each), within, f"{max(each):.2g}", f"{1 / np.median(each):.2g}")


def _show_goals(found: Any) -> None:
    claimed = []
    table("problem", "goal", "verdict", "error / accuracy", "dofs", "seconds")
    for name, (kind, claims, ratio, dofs, seconds) in found:
        row(
            name,
            kind,
            "claimed" if claims else "warned",
            f"{ratio:.2g}",
            f"{dofs:,}",
            f"{seconds:.1f}",
        )
        claimed += [ratio] * claims
    table("", "measured")
    row(f"largest error over accuracy, of {len(claimed)} runs that claim it", f"{max(claimed):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["steady", "time", "steady-goals", "time-goals"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the problems whose names match this pattern")
    parser.add_argument("--degree", choices=["auto"], help="in place of each problem's own")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    chosen = {i: t.name for i, t in enumerate(_trials(options)) if re.search(options.only, t.name)}

    def results(pool: ProcessPoolExecutor) -> Any:
        found = pool.map(partial(_assess, options=options), chosen)
        for name, result in zip(chosen.values(), found, strict=True):
            if isinstance(result, str) or not result:
                row(name, result or "no number is known well enough")
            else:
                yield name, result

    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        (_show_goals if options.section.endswith("goals") else _show_figures)(results(pool))


if __name__ == "__main__":
    main()
