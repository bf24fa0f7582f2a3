"""Each claim of the paper's section 5, beside what the runs of `reproduce` measure."""

from collections.abc import Callable, Mapping

import numpy as np

from hpc_asfem.output.drawing import Array, Rows


def _fit(rows: Rows, column: str) -> Array:
    """Fit a line in log-log over the last factor of 30 in dofs. Give its slope and intercept."""
    late = [row for row in rows if 30 * row["dofs"] >= rows[-1]["dofs"] and row[column] > 0]
    dofs, values = np.log([[row["dofs"], row[column]] for row in late]).T
    return np.polyfit(dofs, values, 1)


def _dofs_ratio(rows: Rows, reference: Rows, column: str) -> str:
    """Divide the dofs that `rows` needs for the reference's last error by the reference's own."""
    dofs = np.log(reference[-1]["dofs"])
    slope, intercept = _fit(rows, column)
    error = np.polyval(_fit(reference, column), dofs)
    return f"{np.exp((error - intercept) / slope - dofs):.2f} times"


def _slope(rows: Rows, column: str) -> str:
    return f"{_fit(rows, column)[0]:.2f}"


def _range(rows: Rows, column: str, divisor: str | None = None) -> str:
    values = [row[column] / (row[divisor] if divisor else 1) for row in rows]
    below = sum(value < 1 for value in values)
    return f"{min(values):.2f} to {max(values):.2f}; below 1 on {below} of {len(values)} levels"


def claims(histories: Mapping[str, Rows]) -> str:
    """Make a Markdown table of each claim and its measurement in both norms."""
    lines = ["| the paper's claim | paper's norm | streamline norm |", "| --- | --- | --- |"]

    def add(claim: str, case: str, p: int, measure: Callable[..., str], *arguments: object) -> None:
        paper = measure(histories[f"{case}-paper-p{p}"], *arguments)
        streamline = measure(histories[f"{case}-default-p{p}"], *arguments)
        lines.append(f"| {claim} | {paper} | {streamline} |")

    plain = histories["layer-cip-p1"]
    claim = f"L² slope -1 or steeper, and steeper than plain CIP's ({_slope(plain, 'l2_error')})"
    add(claim, "layer", 1, _slope, "l2_error")
    claim = "more dofs than plain CIP for the same L² error"
    add(claim, "layer", 1, _dofs_ratio, plain, "l2_error")
    for p in (1, 2):
        claim = f"estimate / energy error ≤ 1, p = {p}"
        add(claim, "layer", p, _range, "estimate", "energy_error_absolute")
        add(f"S < 1, p = {p}", "layer", p, _range, "saturation")
    for p, saving in ((1, "fewer dofs than"), (2, "as many dofs as")):
        upwind = histories[f"goal-dg-p{p}"]
        claim = f"goal's slope {-p - 0.5} or steeper, p = {p} (dG: {_slope(upwind, 'goal_error')})"
        add(claim, "goal", p, _slope, "goal_error")
        claim = f"{saving} dG for the same goal error, p = {p}"
        add(claim, "goal", p, _dofs_ratio, upwind, "goal_error")
    return "\n".join(lines)
