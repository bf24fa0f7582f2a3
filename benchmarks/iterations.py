"""Iteration counts of the linear solver. These do not depend on the machine."""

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


if __name__ == "__main__":
    main(__doc__, [by_size, by_diffusion])
