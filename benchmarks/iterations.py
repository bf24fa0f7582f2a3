"""Iteration counts of the linear solvers, and the times behind the rule that chooses one."""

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


def solvers() -> None:
    """Seconds and iterations of one solve by plain CIP, with each solver on one core."""
    source = ("equation.source=1 + sin(9*y)", "equation.exact=0", 'boundary=[{on="left", value=0}]')
    patchy = (*source, "equation.diffusion=exp(3*sin(17*x)*sin(13*y))")
    cube = ("equation.velocity=[0, 0, 0]", "equation.reaction=0")
    layers = (*source, *cube, "equation.diffusion=1", "mesh.box=[[0, 0, 0], [1, 1, 0.001]]")
    cases = {
        "open flow, 2D": ("arc-layer", 1, 400, *without_errors("arc-layer")),
        "closed flow, 2D": ("vortex", 1, 400),
        "open flow, 3D": ("spiral", 1, 32, *without_errors("spiral")),
        "diffusion, 2D": ("corner", 1, 400, *patchy),
        "diffusion, 2D, p = 4": ("corner", 4, 70, *patchy),
        "diffusion, 3D, p = 2": ("spiral", 2, 16, *patchy, *cube),
        "diffusion, flat cells": ("spiral", 1, [60, 60, 8], *layers),
    }
    names = ("direct", "ilu", "multilevel")
    table("matrix", "unknowns", *names)
    for label, (case, degree, cells, *rest) in cases.items():
        settings = (f"method.degree={degree}", f"mesh.cells={cells}", "method.name=cip", *rest)
        settings += ("adapt.max_levels=1", "adapt.max_dofs=1e7")
        levels = [run(case, *settings, petsc=["-transport_solver", name])[-1] for name in names]
        found = (f"{each['seconds_solve']:.2f}, {each['inner_iterations']:.0f}" for each in levels)
        row(label, f"{levels[0]['dofs']:,.0f}", *found)


if __name__ == "__main__":
    main(__doc__, [by_size, by_diffusion, solvers])
