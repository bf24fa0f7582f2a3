"""Stretched cells against bisection. Prints the tables of docs/stretched-cells.md."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from accuracy import IMAGES
from common import Rows, main, row, run, table, warm, without_errors
from matplotlib.figure import Figure
from PIL import Image
from races import at_error, peer

from hpc_asfem import Adapt, Method, solve
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import load_case
from hpc_asfem.output import drawing

STRETCHED = ("adapt.refinement=anisotropic", "adapt.strategy=l2")
THIN_ARC = ("arc-layer", "define.delta=1e-4")
LAYERS = [
    (THIN_ARC, 1e-3, 5e4, 3e5),
    (("eriksson-johnson", "define.kappa=1e-5"), 3e-4, 2e4, 3e5),
    (("thin-shell",), 2e-2, 3e4, 5e5),
]


def _reached(rows: Rows, target: float, key: str) -> str:
    if rows[-1]["l2_error"] <= target:
        return f"{at_error(rows, target, key):,.{key == 'seconds':d}f}"
    return f"over {rows[-1][key]:,.0f}: {rows[-1]['l2_error']:.1e} there"


def layers() -> None:
    """The dofs for an L² error, p = 1, and the most outer iterations on any level."""
    table("case", "L² error", "stretched", "bisection", "outer iterations")
    for case, target, few, many in LAYERS:
        both = (
            run(*case, *STRETCHED, f"adapt.max_dofs={few}"),
            run(*case, "adapt.strategy=l2", f"adapt.max_dofs={many}"),
        )
        iterations = " and ".join(f"{max(r['iterations'] for r in rows):.0f}" for rows in both)
        row(" ".join(case), target, *(_reached(rows, target, "dofs") for rows in both), iterations)


def race() -> None:
    """Seconds on one core to an L² error of 1e-2 on the thin arc."""
    table("stretched", "bisection", "NGSolve")
    warm(*THIN_ARC, *STRETCHED)
    runs = (
        run(*THIN_ARC, *STRETCHED, "adapt.accuracy=8e-3"),
        run(*THIN_ARC, "adapt.accuracy=8e-3", "adapt.max_dofs=2e6"),
        peer("ngsolve_peer.py", "thin-arc-layer", 1, 1e-2, "--max-seconds", 30),
    )
    row(*(_reached(rows, 1e-2, "seconds") for rows in runs))


def hemker() -> None:
    """The width of the layer between u = 0.9 and u = 0.1 at x = 4, with the true circle."""
    table("dofs", "`l2_estimate`", "width")
    y = np.linspace(0.8, 1.2, 801)
    case = load_case("hemker", ["mesh.curve=[{on='cylinder', zero='hypot(x, y) - 1'}]"])
    problem = build_problem(case, build_domain(case, MPI.COMM_SELF))
    adapt = Adapt("l2", max_dofs=100_000, refinement="anisotropic")
    for level in solve(problem, Method(degree=2), adapt):
        falling = np.minimum.accumulate(level.probe([(4, value) for value in y]))
        width = np.ptp(np.interp([0.1, 0.9], falling[::-1], y[::-1]))
        row(f"{level.dofs:,}", f"{level.l2_estimate:.1e}", f"{width:.4f}")


def picture() -> None:
    """The thin arc's mesh, and two zooms."""
    with tempfile.TemporaryDirectory() as scratch:
        settings = (*STRETCHED, *without_errors("arc-layer"), "adapt.max_dofs=8000")
        run(*THIN_ARC, *settings, folder=Path(scratch))
        mesh = drawing.read_picture(Path(scratch) / "solution.pvtu")
    figure, x, y = Figure(figsize=(12, 4), layout="constrained"), 0.6, np.sqrt(1.5**2 - 0.6**2) - 1
    for axes, reach in zip(figure.subplots(1, 3), (0, 0.03, 0.002), strict=True):
        drawing.draw_mesh(axes, mesh, f"{0.5 / reach:.0f} times" if reach else "δ = 1e-4")
        if reach:
            axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
            axes.locator_params(nbins=4)
    drawing.save(figure, path := IMAGES / "stretched.png")
    Image.open(path).convert("L").quantize(16).save(path, optimize=True)


if __name__ == "__main__":
    main(__doc__, [layers, race, hemker, picture])
