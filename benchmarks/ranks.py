"""Iterations and work on up to 64 ranks, which two cores can count but not time.

Each rank count is one job for all cases. As root the ranks take strict turns, which is several
times quicker than fair shares among those that only poll, and leaves little for other programs.
"""

import ctypes
import importlib
import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from common import located, main, row, table, without_errors

from hpc_asfem import environment
from hpc_asfem.kernels.cache import compiler_command

LATENCY = 2e-6  # Seconds for a message, assumed for the projection.
_PHASES = ("assemble", "solve", "estimate", "l2", "refine")
_TWO_LEVELS = ("adapt.max_levels=2", "adapt.strategy=uniform", "adapt.max_dofs=1e8")
_ONE_MESH = ("adapt.max_levels=1", "adapt.max_dofs=1e8")
_NO_SPINNING = (
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE=1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=1",
    "MPI4PY_RC_THREAD_LEVEL=funneled",
    "OMPI_MCA_mpi_yield_when_idle=1",
)
Case = Sequence[str]
Result = dict[str, Any]


def _worker(cases: list[Case]) -> None:
    from mpi4py import MPI

    import numpy as np

    from hpc_asfem import exchange
    from hpc_asfem.adapt.clock import Clock
    from hpc_asfem.adapt.run import Run
    from hpc_asfem.case.build import build_domain, build_problem
    from hpc_asfem.case.casefile import load_case
    from hpc_asfem.linalg.petsc import options

    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    importlib.import_module("scipy.sparse.linalg")  # Not within a phase.
    comm, phase, senders = MPI.COMM_WORLD, Clock.phase, exchange._senders
    in_mpi = np.ctypeslib.as_array((ctypes.c_double * 3).in_dll(ctypes.CDLL(None), "totals"))
    work: Counter[str] = Counter()

    def polling(*arguments: Any) -> Any:
        """This loop waits outside MPI."""
        offset = time.thread_time() - in_mpi[0]
        found = senders(*arguments)
        in_mpi[0] = time.thread_time() - offset
        return found

    @contextmanager
    def counted(clock: Clock, name: str) -> Iterator[None]:
        start = time.thread_time() - in_mpi[0] - work.total()
        with phase(clock, name):
            yield
        work[name] += time.thread_time() - in_mpi[0] - work.total() - start

    Clock.phase, exchange._senders = counted, polling  # type: ignore[method-assign,assignment]
    for name, *settings in cases:
        case = load_case(located(name), [each for each in settings if each[0] != "-"])
        petsc = dict(each[1:].split() for each in settings if each[0] == "-")
        with warnings.catch_warnings(action="ignore"), options(petsc):
            problem = build_problem(case, build_domain(case, comm))
            run = Run(problem, case.method, case.adapt, case.solver)
            work.clear()
            in_mpi[1:] = 0
            rows, owned = zip(*((s.row(), s.state.grid.owned) for s in run.levels()), strict=True)
        found = {"last": rows[-1], "dofs": sum(each["dofs"] for each in rows)}
        found["work"] = dict(
            zip(_PHASES, comm.allreduce(np.array([work[p] for p in _PHASES])), strict=True)
        )
        found["parts"] = comm.allreduce(int(owned[-1] > 0))
        found["calls"] = [comm.allreduce(each, MPI.MAX) for each in in_mpi[1:].tolist()]
        if comm.rank == 0:
            print(json.dumps(found, default=float), flush=True)


def _job(ranks: int, cases: Sequence[Case]) -> Iterator[Result]:
    from mpi4py import MPI

    library = next(w for w in Path("/proc/self/maps").read_text().split() if "/libmpi.so" in w)
    assert MPI.COMM_WORLD.size == 1
    with tempfile.TemporaryDirectory() as scratch:
        source, wrapper = Path(__file__).with_name("waiting.c"), f"{scratch}/waiting.so"
        subprocess.run([*compiler_command(), "-shared", "-fPIC", source, "-o", wrapper], check=True)
        words = [environment.mpirun(), "-n", str(ranks), "env", f"LD_PRELOAD={wrapper}"]
        words += [f"MPI_LIBRARY={library}", *_NO_SPINNING]
        words += [sys.executable, __file__, "--worker", json.dumps(cases)]
        with subprocess.Popen(words, stdout=subprocess.PIPE) as job:
            yield from (json.loads(line) for line in job.stdout if line.startswith(b"{"))
    if job.returncode:
        raise RuntimeError(f"the job on {ranks} ranks failed")


def iterations() -> None:
    """Inner iterations of the last level or step."""
    stretched = (
        "mesh.cells=150",
        "adapt.refinement=anisotropic",
        "adapt.max_levels=3",
        "adapt.max_dofs=1e8",
    )
    further = (*_TWO_LEVELS, "adapt.accuracy=1e-12")
    in_time = (*_ONE_MESH, "adapt.accuracy=0.5", "time.end=2e7", "time.step=1e7")
    cases = {
        "open, 2D": ("arc-layer", "mesh.cells=100", *_TWO_LEVELS, *without_errors("arc-layer")),
        "open, 3D": ("spiral", "mesh.cells=12", *_TWO_LEVELS, *without_errors("spiral")),
        "closed": ("vortex", "mesh.cells=100", *_TWO_LEVELS),
        "diffusion": ("corner", "mesh.cells=100", *_TWO_LEVELS, *without_errors("corner")),
        "stretched cells": ("arc-layer", *stretched, *without_errors("arc-layer")),
        "in time": ("drifting-plume", "mesh.cells=[280, 140]", *in_time),
        "nonlinear": ("bratu", "mesh.cells=100", *further),
        "species, linear": ("chain", "mesh.cells=[320, 32]", *further),
        "species, nonlinear": ("flame", "mesh.cells=60", "define.k=100", *further),
    }
    table("problem", "dofs", "1 rank", "64 ranks", "with cells", "estimates differ by")
    jobs = [*_job(1, [*cases.values()])], _job(64, [*cases.values()])
    for name, *both in zip(cases, *jobs, strict=True):
        one, many = (each["last"] for each in both)
        counts = (int(each["inner_iterations"]) for each in (one, many))
        difference = abs(many["estimate"] / one["estimate"] - 1)
        row(name, f"{one['dofs']:,}", *counts, both[1]["parts"], f"{difference:.0e}")


def _projected(by_ranks: dict[int, Result]) -> list[str]:
    """The work for a dof and the calls grow by the same factor with each doubling of ranks."""
    one, some, most = by_ranks[1], by_ranks[8], by_ranks[64]
    times = [sum(each["work"].values()) / each["dofs"] for each in (one, some, most)]

    def further(at_8: float, at_64: float) -> float:
        return at_64 * max(at_64 / at_8, 1) ** (4 / 3)

    messages, collectives = map(further, some["calls"], most["calls"])
    latency, dofs = LATENCY * (messages + math.log2(1024) * collectives), most["dofs"] / 64
    efficiency = times[0] * dofs / (further(*times[1:]) * dofs + latency)
    return [f"{times[0] / times[2]:.0%}", f"{latency:.2f}", f"{efficiency:.0%}"]


def work() -> None:
    """CPU µs for a dof outside MPI, summed over the ranks, in two levels of equal size a rank."""
    problems = {  # With the cells along a side for one rank, and the dimension.
        "open, 2D": (("arc-layer", *without_errors("arc-layer")), 80, 2),
        "open, 3D": (("spiral", *without_errors("spiral")), 8, 3),
        "closed": (("vortex",), 80, 2),
    }
    found: dict[str, dict[int, Result]] = {name: {} for name in problems}
    table("flow", "ranks", "dofs a rank", *_PHASES, "all", "inner", "messages", "collectives")
    for ranks in (1, 2, 8, 64):
        cases = [
            [*case, f"mesh.cells={round(cells * ranks ** (1 / dim))}", *_TWO_LEVELS]
            for case, cells, dim in problems.values()
        ]
        warm_up = ["vortex", "mesh.cells=8", "adapt.max_levels=1"]
        results = islice(_job(ranks, [warm_up, *cases]), 1, None)
        for name, result in zip(problems, results, strict=True):
            found[name][ranks], costs = result, [*result["work"].values()]
            counts = (result["last"]["inner_iterations"], *result["calls"])
            row(
                *(name, ranks, f"{result['last']['dofs'] / ranks:,.0f}"),
                *(f"{1e6 * each / result['dofs']:.1f}" for each in (*costs, sum(costs))),
                *(f"{each:,.0f}" for each in counts),
            )
    table("flow", "efficiency on 64", "projected to 1,024: latency, s", "efficiency")
    for name, by_ranks in found.items():
        row(name, *_projected(by_ranks))


def _equal_loops() -> None:
    from mpi4py import MPI

    import numpy as np

    comm, values = MPI.COMM_WORLD, np.ones(300_000)

    def seconds(every: int) -> float:
        comm.Barrier()
        start = time.perf_counter()
        for turn in range(1, 1001):
            np.multiply(values, 1.0001, out=values)
            sum(range(30_000))
            if turn % every == 0:
                comm.Barrier()
        return float(comm.allreduce(time.perf_counter() - start) / 2)

    for every in (1, 10, 100):
        apart, together = np.sum([(seconds(10**6), seconds(every)) for _ in range(5)], axis=0)
        if comm.rank == 0:
            row(f"{every * apart / 5:.1f}", f"{apart / together:.2f}")


def ceiling() -> None:
    """The share of two cores that equal loops get, which only wait for each other."""
    table("ms between barriers", "share")
    words = [environment.mpirun(), "-n", "2", sys.executable, __file__, "--loops"]
    subprocess.run(words, check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        _worker(json.loads(sys.argv[2]))
    elif sys.argv[1:2] == ["--loops"]:
        _equal_loops()
    else:
        main(__doc__, [iterations, work, ceiling])
