"""Seconds to an accuracy with "auto", against the best degree and refinement by hand.

    benchmarks/choices.py [--seed N] [--only TEXT] [--factor F] [--in-time | --races]

The problems are those of the trust benchmarks, or of the races. A choice is given up once it has
lost clearly. Most runs take under a second, so "auto" and the best two are timed again in turns.
"""

import argparse
import math
import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import trust_problems
import trust_time_problems
from common import located, row, table

import hpc_asfem as asfem
from hpc_asfem.adapt.run import Run
from hpc_asfem.case.box import box_domain
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import load_case

_DEGREES = (3, 2, 4, 1, 5)
_LOST, _TURNS = 1.5, 3


class _Race(NamedTuple):
    name: str
    accuracy: float


_RACES = [
    *map(_Race, ("arc-layer", "smooth-3d", "spiral", "puff"), (1e-6, 5e-6, 7e-2, 2e-2)),
    *(_Race("drifting-plume", accuracy) for accuracy in (1e-2, 1e-3)),
]


def _trials(options: argparse.Namespace) -> list[Any]:
    if options.races:
        return _RACES
    return (trust_time_problems if options.in_time else trust_problems).trials(options.seed)


def _timed(
    trial: Any, accuracy: float, degree: Any, refinement: Any, most: float, is_first: bool
) -> tuple[float, str]:
    """The seconds, which are infinite past `most`, and what ran in the end."""

    def prepared() -> Run:
        if isinstance(trial, _Race):
            case = load_case(located(trial.name))
            problem = build_problem(case, build_domain(case, MPI.COMM_SELF))
        elif hasattr(trial, "pose"):
            box = [[0] * len(trial.box), trial.box]
            problem = trial.pose(box_domain(MPI.COMM_SELF, box, trial.cells))
        else:
            problem = trial.problem(box_domain(MPI.COMM_SELF, trial.box, trial.cells))
        adapt = asfem.Adapt(accuracy=accuracy, refinement=refinement, max_dofs=10**6)
        return Run(problem, asfem.Method(degree=degree), adapt, asfem.Solver())

    with warnings.catch_warnings(action="ignore"):
        if is_first:
            prepared().compile_all()
        run = prepared()
        run.should_stop = lambda: run.clock.seconds > most
        try:
            for level in run.levels():
                if level.seconds > most or level.finished:
                    is_met = level.finished in ("accuracy", "exact", "end")
                    name = f"{level.degree}{'s' * (run.refiner.name == 'anisotropic')}"
                    return level.seconds if is_met else math.inf, name
        except asfem.RunError:
            pass
    return math.inf, "-"


def _race(index: int, options: argparse.Namespace) -> dict[str, tuple[float, str]]:
    trial = _trials(options)[index]
    timed = partial(_timed, trial, trial.accuracy * options.factor)
    choices: dict[str, tuple[Any, Any]] = {"auto": ("auto", "auto")}
    for refinement in (None, "anisotropic"):
        choices |= {f"{p}{'s' * bool(refinement)}": (p, refinement) for p in _DEGREES}
    found: dict[str, tuple[float, str]] = {}
    for name, choice in choices.items():
        best = min((seconds for seconds, _ in found.values()), default=math.inf)
        found[name] = timed(*choice, min(_LOST * best, options.most_seconds), True)
    finalists = ["auto", *sorted(found.keys() - {"auto"}, key=found.__getitem__)[:2]]
    for name in finalists * _TURNS:
        if found[name][0] < math.inf:
            found[name] = min(found[name], timed(*choices[name], found[name][0], False))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the problems whose names match this pattern")
    parser.add_argument("--factor", type=float, default=1, help="of each problem's accuracy")
    parser.add_argument("--in-time", action="store_true")
    parser.add_argument("--races", action="store_true")
    parser.add_argument("--most-seconds", type=float, default=30)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    chosen = {i: t for i, t in enumerate(_trials(options)) if re.search(options.only, t.name)}
    table("problem", "accuracy", "auto chose", "seconds", "over the best", "by hand; s: stretched")
    ratios = []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(_race, options=options), chosen)
        for trial, found in zip(chosen.values(), results, strict=True):
            seconds, choice = found.pop("auto")
            ranked = sorted((each, name) for name, (each, _) in found.items() if each < math.inf)
            ratio = seconds / ranked[0][0] if ranked else 1
            ratios.append(ratio)
            others = ", ".join(f"{name}: {each:.2f}" for each, name in ranked)
            row(
                trial.name,
                f"{trial.accuracy * options.factor:.0e}",
                choice,
                f"{seconds:.2f}",
                f"{ratio:.2f}",
                others,
            )
    table("problems", "within 1.5", "median", "worst")
    within = sum(ratio <= 1.5 for ratio in ratios)
    row(len(ratios), within, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


if __name__ == "__main__":
    main()
