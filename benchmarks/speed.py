"""Where the time and the memory go. The races against other codes are in races.py.

NGSolve comes with `scripts/bootstrap benchmark`. All sections take about twenty minutes.
"""

import subprocess
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from mpi4py import MPI

import numpy as np
import vtk
from common import Rows, command, main, row, run, table, warm, without_errors
from races import at_error, peer

import hpc_asfem
from hpc_asfem import Boundary, Problem, read_mesh
from hpc_asfem.adapt.run import Run
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import load_case
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.minimiser import Minimiser
from hpc_asfem.operators.operator import Operator

PHASES = ("assemble", "solve", "estimate", "refine")


def _against_direct(case: str, cells: int) -> None:
    table("solver", "dofs", "solve phase, s", "peak MB", "L² error")
    levels = {}
    for name in ("fieldsplit", "direct"):
        overrides = (f"solver.name={name}", f"mesh.cells={cells}", "adapt.max_levels=1")
        warm(case, *overrides)
        (level,) = levels[name] = run(case, *overrides)
        figures = (f"{level['seconds_solve']:.1f}", f"{level['peak_memory_mb']:.0f}")
        row(name, f"{level['dofs']:,.0f}", *figures, f"{level['l2_error']:.4e}")
    keys = ("seconds_solve", "peak_memory_mb", "l2_error")
    row(
        "direct / fieldsplit",
        "",
        *(f"{levels['direct'][0][k] / levels['fieldsplit'][0][k]:.3f}" for k in keys),
    )


def direct_2d() -> None:
    """One solve of arc-layer on 500 x 500 squares."""
    _against_direct("arc-layer", 500)


def direct_3d() -> None:
    """One solve of spiral on 32 x 32 x 32 cubes."""
    _against_direct("spiral", 32)


def peer_solvers() -> None:
    """Seconds for NGSolve to an L² error of 1e-3 on arc-layer, to choose its fastest solver."""
    solvers = ("sweep", "umfpack-without-zeros", "umfpack", "gmres")
    table(*solvers)
    runs = (peer("ngsolve_peer.py", "arc-layer", 1, 1e-3, "--solver", name) for name in solvers)
    row(*(f"{at_error(rows, 1e-3):.1f}" for rows in runs))


def two_ranks() -> None:
    """Whole runs to about 1e6 dofs. Two one-rank runs side by side show what the machine gives."""
    table("case", "dofs", "1 rank, s", "2 ranks, s", "speed-up", "of two runs at once")
    for name, dofs in (("arc-layer", 9e5), ("spiral", 7e5)):
        case = (name, *without_errors(name))
        warm(*case)
        solve = partial(run, *case, f"adapt.max_dofs={dofs}")
        rows = solve()
        one, two = _seconds(rows), _seconds(solve(ranks=2))
        with ThreadPoolExecutor() as pool:
            other = pool.submit(solve)
            beside = max(_seconds(solve()), _seconds(other.result()))
        ratios = (f"{one / two:.2f}", f"{2 * one / beside:.2f}")
        row(name, f"{rows[-1]['dofs']:,.0f}", f"{one:.1f}", f"{two:.1f}", *ratios)


def _seconds(rows: Rows) -> float:
    return rows[-1]["seconds"]


def phases() -> None:
    """The last level of a default run, in µs and kB for each dof, and its share of the run."""
    shares = ("run / last level", "L² estimate / run")
    table("case", "dofs", *PHASES, "L² estimate", "kB", *shares)
    for case, dofs in (("arc-layer", 2e5), ("arc-layer", 2e6), ("corner", 2e5), ("spiral", 2e5)):
        warm(case, *without_errors(case))
        *_, before, last = run(case, *without_errors(case), f"adapt.max_dofs={dofs}")
        last["seconds_estimate"] -= last["seconds_l2"]
        costs = [1e6 * last[f"seconds_{phase}"] for phase in (*PHASES, "l2")]
        costs = [cost / last["dofs"] for cost in (*costs, 1e3 * last["peak_memory_mb"])]
        costs.append(last["seconds"] / (last["seconds"] - before["seconds"]))
        share = f"{last['seconds_l2'] / last['seconds']:.0%}"
        row(case, f"{last['dofs']:,.0f}", *(f"{cost:.2f}" for cost in costs), share)


def goal_cost() -> None:
    """What a goal adds to a default run, over that run."""
    table("case", "without, s", "with, s", "added / rest")
    goal = 'goal={over = "boundary", on = "right", weight = "bn"}'
    for case, *more in (("arc-layer",), ("smooth-3d",), ("smooth-3d", "equation.diffusion=1")):
        plain = (case, *without_errors(case), *more, "adapt.max_dofs=1.2e5")
        warm(*plain, goal)
        without, with_goal = _seconds(run(*plain)), _seconds(run(*plain, goal))
        ratio = f"{with_goal / without - 1:.2f}"
        row(" ".join([case, *more]), f"{without:.1f}", f"{with_goal:.1f}", ratio)


def memory() -> None:
    """The peak for each dof of the last level, and the L² estimate's share of the time."""
    table("case", "p", "dofs", "kB a dof", "L² estimate / run")
    for case, degree, *settings in (
        ("arc-layer", 1, "adapt.max_dofs=2e6"),
        ("spiral", 2, "adapt.max_dofs=1e6", "adapt.accuracy=4e-2"),
    ):
        warm(case, *(settings := [*settings, *without_errors(case), f"method.degree={degree}"]))
        last = (rows := run(case, *settings))[-1]
        share = sum(level["seconds_l2"] for level in rows) / last["seconds"]
        size = 1e3 * last["peak_memory_mb"] / last["dofs"]
        row(case, degree, f"{last['dofs']:,.0f}", f"{size:.2f}", f"{share:.0%}")


def bandwidth() -> None:
    """GB/s of a vector sum, and the least that a level's assembly and solve must move."""
    a, b, c = np.ones((3, 40_000_000))
    summed = 24 * len(a) / min(timeit.repeat(lambda: np.add(a, b, out=c), number=1, repeat=5))
    table("case", "a + b", "assembly", "solve")
    for name, cells in (("arc-layer", 400), ("spiral", 32)):
        case = load_case(name, [f"mesh.cells={cells}", *without_errors(name)])
        problem = build_problem(case, build_domain(case, MPI.COMM_SELF))
        model = Run(problem, case.method, case.adapt, case.solver).model
        equations, times = Equations(model), [time.perf_counter()]
        operator = Operator(equations, model.on(model.given, None), None)
        u = np.zeros((1, operator.numbering.owned))
        gram = operator.saddles((0,), u, None)[0].gram.values
        *bubbles, transport = (
            12 * len(e) for e in operator.derivatives((0,), u, None, 0)[0, 0][::-1]
        )
        others = [*bubbles, *(12 * len(entries) for entries in gram.values())]
        times.append(time.perf_counter())
        with closing(
            Minimiser(operator, (0,), u, None, 0, np.ones(1), direct=False, take=True)
        ) as solver:
            solver.solve(-operator.residual((0,), u, None, 0, None).vector, None)
        times.append(time.perf_counter())
        # Each inner iteration reads A and its factors, which are at least as large.
        moved = [
            sum(others) + transport,
            3 * sum(others) + 2 * transport * (2 + solver.iterations[1]),
        ]
        row(name, *(f"{rate / 1e9:.1f}" for rate in (summed, *(moved / np.diff(times)))))


def large_file() -> None:
    """Seconds to read and survey hexahedra that make so many tetrahedra, beside VTK and a solve."""
    table(
        "tetrahedra", "VTK reads and splits", "we read and survey", "a solve", "ratio to the target"
    )
    for n in (44, 70):
        with tempfile.TemporaryDirectory() as folder:
            source, merged = vtk.vtkRTAnalyticSource(), vtk.vtkAppendFilter()
            source.SetWholeExtent(0, n, 0, n, 0, n)
            merged.SetInputConnection(source.GetOutputPort())
            writer = vtk.vtkXMLUnstructuredGridWriter(file_name=f"{folder}/mesh.vtu")
            writer.SetInputConnection(merged.GetOutputPort())
            writer.Write()
            reader = vtk.vtkXMLUnstructuredGridReader(file_name=f"{folder}/mesh.vtu")
            splitter = vtk.vtkDataSetTriangleFilter()
            splitter.SetInputConnection(reader.GetOutputPort())
            theirs = timeit.timeit(splitter.Update, number=1)
            start = time.perf_counter()
            domain = read_mesh(f"{folder}/mesh.vtu", MPI.COMM_SELF)
            ours = time.perf_counter() - start
        inlet = [Boundary(value=domain.fields["RTData"])]
        first = next(hpc_asfem.solve(Problem(domain, (1, 0.5, 0.3), boundary=inlet))).row()
        solve = first["seconds_assemble"] + first["seconds_solve"]
        figures = (theirs, ours, solve, ours / (3 * theirs + solve))
        row(f"{6 * n**3:,}", *(f"{figure:.2f}" for figure in figures))


def ten_million() -> None:
    """One level of arc-layer with 1e7 dofs, on one rank, without the exact errors."""
    table("dofs", "seconds", "peak MB", "kB a dof", "outer", "inner", "estimate")
    overrides = ("mesh.cells=1581", "adapt.max_levels=1", *without_errors("arc-layer"))
    (level,) = run("arc-layer", *overrides)
    memory = level["peak_memory_mb"]
    sizes = (f"{memory:.0f}", f"{1e3 * memory / level['dofs']:.2f}")
    counts = (int(level["iterations"]), int(level["inner_iterations"]))
    row(
        f"{level['dofs']:,.0f}",
        f"{level['seconds']:.0f}",
        *sizes,
        *counts,
        f"{level['estimate']:.1e}",
    )


def start_up() -> None:
    """Seconds from launch to the first level's line, with compiled kernels; five runs."""
    warm("arc-layer")
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            words = command("arc-layer", ["adapt.max_levels=2"], folder)
            with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
                times += [
                    time.perf_counter() - start for line in process.stdout if line.split()[0] == "0"
                ]
    table("median", "slowest")
    row(f"{np.median(times):.2f}", f"{max(times):.2f}")


if __name__ == "__main__":
    main(
        __doc__,
        [
            direct_2d,
            direct_3d,
            peer_solvers,
            two_ranks,
            phases,
            goal_cost,
            memory,
            bandwidth,
            large_file,
            ten_million,
            start_up,
        ],
    )
