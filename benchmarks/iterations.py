"""Iteration counts of the linear solver. These do not depend on the machine."""

import re
import tempfile

from common import Rows, main, row, run, table, without_errors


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


def by_ranks() -> None:
    """The second of two uniform levels. Messages, bytes and reductions are PETSc's counts."""
    _count((1, 16))


def on_64_ranks() -> None:
    """The same. On two cores each row takes minutes."""
    _count((64,))


def _count(rank_counts: tuple[int, ...]) -> None:
    counted = (
        "messages a rank",
        "MB a rank",
        "reductions",
        "ghosts / cells",
        "imbalance",
        "MB of memory",
    )
    table("case", "ranks", "estimate", "inner", *counted)
    for case, cells in (("arc-layer", 100), ("corner", 100), ("spiral", 12), ("vortex", 100)):
        for ranks in rank_counts:
            overrides = [f"mesh.cells={cells}", "adapt.max_levels=2", "adapt.strategy=uniform"]
            overrides += [] if case == "vortex" else without_errors(case)
            with tempfile.NamedTemporaryFile("r") as log:
                last = run(case, *overrides, ranks=ranks, petsc=["-log_view", f":{log.name}"])[-1]
                totals = dict(re.findall(r"(?m)^MPI (\w+(?: \w+)?).*?: +(\S+)", log.read()))
            row(
                *(case, ranks, f"{last['estimate']:.6e}", int(last["inner_iterations"])),
                f"{float(totals['Msg Count']):.0f}",
                f"{float(totals['Msg Len']) / 1e6:.1f}",
                f"{float(totals['Reductions']):.0f}",
                *(f"{last[key]:.2f}" for key in ("ghosts", "imbalance")),
                f"{last['peak_memory_mb']:.0f}",
            )


if __name__ == "__main__":
    main(__doc__, [by_size, by_diffusion, by_ranks, on_64_ranks])
