"""The pictures and errors of docs/gallery.md, and the effectivities of docs/goals.md."""

import math
import tempfile
from pathlib import Path

import numpy as np
from common import main, row, run, table
from PIL import Image

from hpc_asfem.case.casefile import example_names
from hpc_asfem.output.plots import plot

IMAGES = Path(__file__).parents[1] / "docs/images"


def gallery() -> None:
    """Each example as shipped, and how many times the energy error exceeds the estimate."""
    table("example", "dofs", "`l2_estimate`", "L² error", "goal error", "range of u", "factor")
    for name in example_names():
        with tempfile.TemporaryDirectory() as scratch:
            rows = run(name, folder=Path(scratch))
            picture = Image.open(plot(Path(scratch))).convert("RGB").quantize(256)
        picture.save(IMAGES / f"{name}.png", optimize=True)
        last, keys = rows[-1], ("l2_estimate", "l2_error", "goal_error")
        errors = (f"{last[key]:.1e}" if last[key] else "" for key in keys)
        factors = [(level["energy_error_absolute"] or 0) / level["estimate"] for level in rows]
        factor = f"{min(factors):.1f} to {max(factors):.1f}" if factors[0] else ""
        extent = f"{last['u_min']:.4g} to {last['u_max']:.4g}"
        row(name, f"{last['dofs']:,.0f}", *errors, extent, factor)


def effectivity() -> None:
    """goal_estimate over the true error, on every level up to 60,000 dofs."""
    r1, r2 = (50 * (1 + sign * math.hypot(1, 0.02 * math.pi)) for sign in (1, -1))
    along = math.expm1(-0.2 * r1) / r1 - math.expm1(-0.2 * r2) / r2
    exact = math.cos(0.3 * math.pi) / math.pi * along / (math.exp(-r2) - math.exp(-r1))
    diffusive = (
        "goal.where=0.8 < x and 0.3 < y < 0.5",
        f"goal.exact={exact}",
        "adapt.strategy=goal",
    )
    table(
        "case",
        "p",
        "levels",
        "least",
        "median",
        "most",
        "below 1",
        "above 10",
        "last error",
        "at dofs",
    )
    for case, overrides in (
        ("two-layers", ()),
        ("outflow-flux", ()),
        ("eriksson-johnson", diffusive),
    ):
        for degree in (1, 2, 3):
            rows = run(case, *overrides, f"method.degree={degree}", "adapt.max_dofs=6e4")
            ratios = np.array(
                [r["goal_estimate"] / abs(r["goal_error"] * rows[-1]["goal"]) for r in rows]
            )
            spread = (f"{value:.1f}" for value in np.quantile(ratios, [0, 0.5, 1]))
            last = (f"{rows[-1]['goal_error']:.1e}", f"{rows[-1]['dofs']:,.0f}")
            row(case, degree, len(rows), *spread, (ratios < 1).sum(), (ratios > 10).sum(), *last)


if __name__ == "__main__":
    main(__doc__, [gallery, effectivity])
