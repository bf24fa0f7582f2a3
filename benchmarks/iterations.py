"""Iteration counts of the linear solver. These do not depend on the machine."""

import math
import re
import tempfile

from common import Rows, main, row, run, table, without_errors

LATENCY = 2e-6  # Seconds for a message, assumed for the projection.


def _nearest(rows: Rows, dofs: float) -> dict[str, float]:
    return min(rows, key=lambda level: max(level["dofs"] / dofs, dofs / level["dofs"]))


def by_size() -> None:
    """Outer iterations to a relative residual of 1e-8 on arc-layer."""
    sizes = (1e3, 1e4, 1e5)
    table("p", *(f"{size:.0e} dofs" for size in sizes), "most", "last level's dofs")
    for degree in (1, 2, 3):
        overrides = (f"method.degree={degree}", "solver.rtol=1e-8", "adapt.max_dofs=1e5")
        rows = run("arc-layer", *overrides, *without_errors("arc-layer"))
        counts = [_nearest(rows, size)["iterations"] for size in sizes]
        counts.append(max(level["iterations"] for level in rows))
        row(degree, *map(int, counts), f"{rows[-1]['dofs']:,.0f}")


def by_diffusion() -> None:
    """The most outer iterations to 1e-8 on eriksson-johnson, on any level to 5e4 dofs."""
    values = (1, 1e-2, 1e-4, 1e-6, 1e-8)
    table("p", *(f"κ = {value:g}" for value in values))
    for degree in (1, 2):
        overrides = (
            f"method.degree={degree}",
            "solver.rtol=1e-8",
            "adapt.max_dofs=5e4",
            "equation.exact=0",
        )
        data = 'boundary=[{on="left", value="sin(pi*y)"}, {value=0}]'
        runs = (
            run("eriksson-johnson", *overrides, data, f"equation.diffusion={value}")
            for value in values
        )
        row(degree, *(int(max(level["iterations"] for level in rows)) for rows in runs))


def _counted(case: str, cells: int, ranks: int) -> dict[str, float]:
    overrides = [f"mesh.cells={cells}", "adapt.max_levels=2", "adapt.strategy=uniform"]
    overrides += [] if case == "vortex" else without_errors(case)
    with tempfile.NamedTemporaryFile("r") as log:
        last = run(case, *overrides, ranks=ranks, petsc=["-log_view", f":{log.name}"])[-1]
        totals = dict(re.findall(r"(?m)^MPI (\w+(?: \w+)?).*?: +(\S+)", log.read()))
    return last | {key: float(totals[key]) for key in ("Msg Count", "Msg Len", "Reductions")}


def _projected(one: dict[str, float], some: dict[str, float], most: dict[str, float]) -> list[str]:
    """From 1, 16 and 64 ranks to 1,024: iterations grow as they did, and messages with them."""
    growth = max(most["inner_iterations"] / some["inner_iterations"], 1) ** 2
    iterations = most["inner_iterations"] * growth
    solve = one["seconds_solve"] / one["dofs"]
    rest = sum(one[f"seconds_{name}"] for name in ("assemble", "refine")) / one["dofs"]
    # One rank may have solved directly, so its time is set against the count on 16.
    base = one if one["inner_iterations"] > 3 else some
    work = rest + solve * iterations / base["inner_iterations"]
    latency = LATENCY * growth * (most["Msg Count"] + math.log2(1024) * most["Reductions"])
    shares = ((rest + solve) * dofs / (work * dofs + latency) for dofs in (1e5, 1e6))
    return [f"{iterations:.0f}", f"{latency:.2f}", *(f"{share:.0%}" for share in shares)]


def by_ranks() -> None:
    """The second of two uniform levels. Messages, bytes and reductions are PETSc's counts."""
    sizes = ("messages a rank", "MB a rank", "reductions", "ghosts / cells", "imbalance")
    table("case", "ranks", "estimate", "inner", *sizes, "MB of memory")
    found = {}
    for case, cells in (("arc-layer", 100), ("spiral", 12), ("corner", 100), ("vortex", 100)):
        for ranks in (1, 16, 64):
            last = found[case, ranks] = _counted(case, cells, ranks)
            row(
                *(case, ranks, f"{last['estimate']:.6e}", int(last["inner_iterations"])),
                f"{last['Msg Count']:.0f}",
                f"{last['Msg Len'] / 1e6:.1f}",
                f"{last['Reductions']:.0f}",
                *(f"{last[key]:.2f}" for key in ("ghosts", "imbalance")),
                f"{last['peak_memory_mb']:.0f}",
            )
    table("projected to 1,024", "inner", "latency, s", "efficiency at 1e5 dofs a rank", "at 1e6")
    for case in dict.fromkeys(case for case, _ in found):
        row(case, *_projected(*(found[case, ranks] for ranks in (1, 16, 64))))


if __name__ == "__main__":
    main(__doc__, [by_size, by_diffusion, by_ranks])
