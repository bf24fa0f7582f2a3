"""Transport in time. Prints the tables of docs/time.md."""

import numpy as np
from common import Rows, main, row, run, table, without_errors


def _mean_dofs(rows: Rows) -> float:
    spans = np.diff([0, *(window["time"] for window in rows)])
    return float(np.average([window["dofs"] for window in rows], weights=spans))


def accuracy() -> None:
    """The error at the end."""
    table("case", "p", "accuracy", "`l2_estimate`", "L² error", "steps", "mean dofs", "seconds")
    for case, degree, wanted, *more in (
        ("ogata-banks", 1, 1e-3),
        ("ogata-banks", 2, 1e-4),
        ("travelling-layer", 2, 1e-2),
        ("puff", 2, 5e-2),
        ("swirl", 2, 0.4, "adapt.max_dofs=8000"),
    ):
        rows = run(case, f"method.degree={degree}", f"adapt.accuracy={wanted}", *more)
        last = rows[-1]
        errors = (f"{last[key]:.1e}" for key in ("l2_estimate", "l2_error"))
        sizes = (f"{size:,.0f}" for size in (last["steps"], _mean_dofs(rows), last["seconds"]))
        row(case, degree, f"{wanted:g}", *errors, *sizes)


def uniform() -> None:
    """The travelling layer, p = 1, against a fixed mesh with about the same error."""
    table("mesh", "L² error", "mean dofs", "seconds")
    meshes = (("adapted", "adapt.accuracy=4e-2"), ("fixed", "mesh.cells=128", "adapt.max_levels=1"))
    for name, *settings in meshes:
        rows = run("travelling-layer", *settings)
        last = rows[-1]
        row(name, f"{last['l2_error']:.1e}", f"{_mean_dofs(rows):,.0f}", f"{last['seconds']:.0f}")


def step_cost() -> None:
    """On one mesh, with data that are constant in time."""
    table("a steady level, s", "with its L² estimate, s", "a step, s")
    case = ("eriksson-johnson", *without_errors("eriksson-johnson"), "mesh.cells=80")
    (steady,) = run(*case, "adapt.max_levels=1")
    rows = run(*case, "adapt.max_levels=1", "time.end=0.2", "time.step=1e-3")
    parts = [steady[f"seconds_{name}"] for name in ("assemble", "solve", "estimate")]
    step = rows[-1]["seconds_solve"] / (rows[-1]["steps"] - rows[-2]["steps"])
    row(*(f"{s:.3f}" for s in (sum(parts) - steady["seconds_l2"], sum(parts), step)))


def methods() -> None:
    """Plain CIP, which is the default, against the minimiser."""
    table("case", "method", "L² error", "seconds")
    for case, accuracy in (("ogata-banks", 1e-3), ("drifting-plume", 5e-2)):
        for name in ("cip", "bubble"):
            run(case, f"method.name={name}", "adapt.accuracy=0.3")  # Compiles the kernels.
            last = run(case, f"method.name={name}", f"adapt.accuracy={accuracy}")[-1]
            row(case, name, f"{last['l2_error']:.1e}", f"{last['seconds']:.1f}")


def memory() -> None:
    """The peak over 10,000 steps."""
    table("steps", "MB")
    rows = run("ogata-banks", "time.step=400", "adapt.accuracy=1e-2")
    for window in (rows[10], rows[len(rows) // 2], rows[-1]):
        row(f"{window['steps']:,.0f}", window["peak_memory_mb"])


if __name__ == "__main__":
    main(__doc__, [accuracy, uniform, step_cost, methods, memory])
