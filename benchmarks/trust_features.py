"""Whether each number lies within its error figure, on problems with thin or short features.

    benchmarks/trust_features.py [--seed N] [--only PATTERN] [--processes N] [--seconds S]

A row gives each number's true error over its figure: p is a probe, f a flux and i an integral.
The exact numbers are good to 1e-9 of the largest of their kind. That noise takes the place of any
smaller figure, so a number whose error and figure are both below it counts as within. It is shown
as "noise", and left out of the median.
"""

import argparse
import collections
import math
import multiprocessing
import re
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from common import row, table
from trust_features_problems import NOISE, Answer, Trial, trials

import hpc_asfem as asfem
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import load_case

WITHIN = 3
"""A number is trusted if its true error is at most this many figures."""


class Number(NamedTuple):
    kind: str
    value: float
    figure: float
    """It is 0 if the run gives none."""
    exact: float
    noise: float

    @property
    def ratio(self) -> float:
        """This is the true error over the figure, and infinite unless both are finite."""
        if not math.isfinite(self.value + self.figure):
            return math.inf
        return abs(self.value - self.exact) / max(self.figure, self.noise)

    @property
    def is_noise(self) -> bool:
        return self.figure <= self.noise and self.ratio <= 1


class Outcome(NamedTuple):
    seconds: float
    dofs: int = 0
    numbers: Sequence[Number] = ()
    warnings: Sequence[str] = ()
    failure: str | None = None
    """It says why the run gave no numbers."""


def _numbers(level: asfem.Level, points: Any, answer: Answer) -> Iterator[Number]:
    kinds = {
        "probe": (
            dict(enumerate(answer.probes)),
            level.probe(points),
            dict(enumerate(level.probe_errors(points) or ())),
        ),
        "flux": (answer.fluxes, level.balance.fluxes, level.flux_errors or {}),
    }
    if answer.integral is not None:
        exact = {"total": answer.integral}
        kinds["integral"] = (exact, level.integrals, level.integral_errors or {})
    for kind, (exact, values, figures) in kinds.items():
        noise = NOISE * float(max(map(abs, exact.values()), default=0))
        for key, known in exact.items():
            yield Number(kind, float(values[key]), float(figures.get(key, 0)), float(known), noise)


def assess(trial: Trial) -> Outcome:
    """Solve the trial's case file in this process, and compare its numbers with the exact ones.

    A run that the solver refuses or gives up is an outcome too. Any other exception is raised.
    """
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", asfem.ProblemWarning)
        path = Path(folder) / "case.toml"
        path.write_text(trial.case, encoding="utf-8")
        try:
            case = load_case(str(path))
            problem = build_problem(case, build_domain(case, MPI.COMM_SELF))
            levels = asfem.solve(problem, case.method, case.adapt, case.solver)
            level = collections.deque(levels, maxlen=1)[0]
            numbers = [
                number
                for part, answer in zip(level.parts, trial.answers, strict=True)
                for number in _numbers(part, case.output.probes, answer)
            ]
        except asfem.AsfemError as error:
            return Outcome(time.perf_counter() - start, failure=str(error))
    doubts = [str(w.message) for w in caught if issubclass(w.category, asfem.ProblemWarning)]
    return Outcome(time.perf_counter() - start, level.dofs, numbers, doubts)


def _send_outcome(trial: Trial, pipe: Connection) -> None:
    start = time.perf_counter()
    try:
        pipe.send(assess(trial))
    except Exception as error:
        pipe.send(Outcome(time.perf_counter() - start, failure=repr(error)))


def assess_apart(trial: Trial, seconds: float) -> Outcome:
    """Assess the trial in a process of its own, which may crash or be ended for taking too long."""
    context, start = multiprocessing.get_context("spawn"), time.perf_counter()
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_outcome, args=(trial, sender))
    with sender:
        process.start()
    try:
        if not receiver.poll(seconds):
            return Outcome(seconds, failure="it ran out of time")
        outcome = receiver.recv()
        process.join(5)  # MPI tidies up on the way out.
        return outcome
    except EOFError:
        process.join(5)
        failure = f"its process ended with status {process.exitcode}"
        return Outcome(time.perf_counter() - start, failure=failure)
    finally:
        process.kill()
        process.join()
        receiver.close()


def _show_problem(trial: Trial, outcome: Outcome) -> None:
    seconds = f"{outcome.seconds:.1f}"
    if outcome.failure is not None:
        reason = " ".join(outcome.failure.replace("|", r"\|").split())
        row(trial.name, "", seconds, "", f"failed: {reason:.200}")
        return
    ratios = (
        f"{each.kind[0]} {'noise' if each.is_noise else format(each.ratio, '.2g')}"
        for each in outcome.numbers
    )
    warned = "yes" if outcome.warnings else "no"
    row(trial.name, f"{outcome.dofs:,}", seconds, warned, ", ".join(ratios))


def _show_family(name: str, outcomes: Sequence[Outcome]) -> None:
    numbers = [each for outcome in outcomes for each in outcome.numbers]
    silent = [each.ratio for run in outcomes if not run.warnings for each in run.numbers]
    margins = [1 / each.ratio if each.ratio else math.inf for each in numbers if not each.is_noise]
    row(
        name,
        len(outcomes),
        len(numbers),
        f"{statistics.fmean(each.ratio <= WITHIN for each in numbers):.1%}" if numbers else "",
        f"{max(silent):.2g}" if silent else "",
        f"{statistics.median(margins):.2g}" if margins else "",
        sum(bool(outcome.warnings) for outcome in outcomes),
        sum(outcome.failure is not None for outcome in outcomes),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the problems whose names match this pattern")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument(
        "--seconds", type=float, default=120, help="the limit for each problem, compiling included"
    )
    parser.add_argument("--show", action="store_true", help="print the case files; solve nothing")
    options = parser.parse_args()
    chosen = [trial for trial in trials(options.seed) if re.search(options.only, trial.name)]
    if not chosen:
        parser.error(f"no problem's name matches {options.only!r}")
    if options.show:
        print("\n".join(f"# {trial.name}\n{trial.case}" for trial in chosen))
        return

    families = collections.defaultdict(list)
    table("problem", "dofs", "seconds", "warned", "true error over figure")
    with ThreadPoolExecutor(options.processes) as pool:
        outcomes = pool.map(partial(assess_apart, seconds=options.seconds), chosen)
        for trial, outcome in zip(chosen, outcomes, strict=True):
            _show_problem(trial, outcome)
            families[trial.family].append(outcome)
    table(
        *("family", "runs", "numbers", f"with the error at most {WITHIN} figures"),
        *("largest without a warning", "median figure / error", "runs that warn", "runs that fail"),
    )
    for name, own in families.items():
        _show_family(name, own)
    _show_family("all", [outcome for own in families.values() for outcome in own])


if __name__ == "__main__":
    main()
