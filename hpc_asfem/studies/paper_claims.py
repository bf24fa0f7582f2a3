"""Each claim of the paper's section 5, beside what the runs of `reproduce` measure."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from hpc_asfem.output.drawing import Rows


def _fit(rows: Rows, column: str) -> tuple[float, float]:
    """Fit a line in log-log over the last factor of 30 in dofs. Give its slope and intercept."""
    late = [row for row in rows if 30 * row["dofs"] >= rows[-1]["dofs"] and row[column] > 0]
    dofs, values = np.log([[row["dofs"], row[column]] for row in late]).T
    slope, intercept = np.polyfit(dofs, values, 1)
    return float(slope), float(intercept)


def _dofs_ratio(rows: Rows, reference: Rows, column: str) -> str:
    """Divide the dofs that `rows` needs for the reference's last error by the reference's own."""
    dofs = np.log(reference[-1]["dofs"])
    slope, intercept = _fit(rows, column)
    error = np.polyval(_fit(reference, column), dofs)
    return f"{np.exp((error - intercept) / slope - dofs):.2f} times"


def _range(values: list[float]) -> str:
    below = sum(value < 1 for value in values)
    return f"{min(values):.2f} to {max(values):.2f}; below 1 on {below} of {len(values)} levels"


def claims(histories: Mapping[str, Rows]) -> str:
    """Make a Markdown table of each claim and its measurement in both norms."""
    lines = ["| the paper's claim | paper's norm | streamline norm |", "| --- | --- | --- |"]

    def add(claim: str, run: str, measure: Callable[[Rows], str]) -> None:
        measured = [measure(histories[run.format(norm)]) for norm in ("paper", "default")]
        lines.append(f"| {claim} | {' | '.join(measured)} |")

    plain = histories["layer-cip-p1"]
    add(
        f"L² slope -1 or steeper, and steeper than plain CIP's ({_fit(plain, 'l2_error')[0]:.2f})",
        "layer-{}-p1",
        lambda rows: f"{_fit(rows, 'l2_error')[0]:.2f}",
    )
    add(
        "more dofs than plain CIP for the same L² error",
        "layer-{}-p1",
        partial(_dofs_ratio, reference=plain, column="l2_error"),
    )
    for p in (1, 2):
        add(
            f"estimate / energy error ≤ 1, p = {p}",
            f"layer-{{}}-p{p}",
            lambda rows: _range([row["estimate"] / row["energy_error_absolute"] for row in rows]),
        )
        add(
            f"S < 1, p = {p}",
            f"layer-{{}}-p{p}",
            lambda rows: _range([r["saturation"] for r in rows]),
        )
    for p, saving in ((1, "fewer dofs than"), (2, "as many dofs as")):
        upwind = histories[f"goal-dg-p{p}"]
        add(
            f"goal's slope {-p - 0.5} or steeper, p = {p} (dG: {_goal_slope(upwind)})",
            f"goal-{{}}-p{p}",
            _goal_slope,
        )
        add(
            f"{saving} dG for the same goal error, p = {p}",
            f"goal-{{}}-p{p}",
            partial(_dofs_ratio, reference=upwind, column="goal_error"),
        )
    return "\n".join(lines)


def _goal_slope(rows: Rows) -> str:
    return f"{_fit(rows, 'goal_error')[0]:.2f}"
