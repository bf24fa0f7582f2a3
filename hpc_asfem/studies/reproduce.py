"""The runs behind section 5 of Hasbani, Sepúlveda, Muga, Calo and Rojas (arXiv:2303.17982)."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hpc_asfem.adapt.run import solve
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import EXAMPLES, load_case
from hpc_asfem.output.drawing import Rows
from hpc_asfem.output.fields import write_fields
from hpc_asfem.output.files import replace_text
from hpc_asfem.output.history import write_table
from hpc_asfem.parallel import Comm, on_root
from hpc_asfem.settings import Adapt, Method
from hpc_asfem.studies.paper_claims import claims
from hpc_asfem.studies.paper_figures import draw_figures

# The figures show the meshes nearest to these sizes (docs/paper.md).
LAYER_DOFS, GOAL_DOFS = 143_000, 110_000
_QUICK_DOFS = 2000  # This gives enough levels to fit a slope, and little more.
_NORMS = {"paper": "cip", "default": "streamline"}


def _runs() -> dict[str, tuple[str, Method]]:
    """Give the example and the method of each run. The paper has k = p + 2."""
    runs = {"layer-cip-p1": ("arc-layer", Method("cip", 1, 3, "cip"))}
    for p in (1, 2):
        for label, norm in _NORMS.items():
            runs[f"layer-{label}-p{p}"] = ("arc-layer", Method("bubble", p, p + 2, norm, True))
            runs[f"goal-{label}-p{p}"] = ("two-layers", Method("bubble", p, p + 2, norm))
        runs[f"goal-dg-p{p}"] = ("two-layers", Method("dg", p, norm="streamline"))
    return runs


def reproduce(comm: Comm, folder: Path, quick: bool, say: Callable[[str], None]) -> str:
    """Write each figure and its data, and return the table of claims. Collective."""
    histories = {}
    for name, (example, method) in _runs().items():
        dofs = _QUICK_DOFS if quick else LAYER_DOFS if example == "arc-layer" else GOAL_DOFS
        histories[name] = rows = _run(comm, folder / name, example, method, dofs)
        say(f"{name}: {len(rows)} levels, {rows[-1]['dofs']:,} dofs, {rows[-1]['seconds']:.0f} s")

    def report() -> str:
        draw_figures(folder, histories)
        table = claims(histories)
        replace_text(folder / "claims.md", table + "\n")
        return table

    return on_root(comm, report)


def _run(comm: Comm, folder: Path, example: str, method: Method, dofs: int) -> Rows:
    """Refine to at least `dofs`. Write the history, and the nearest level's fields. Collective."""
    case = load_case(str(EXAMPLES / f"{example}.toml"))
    problem = build_problem(case, build_domain(case, comm))
    if problem.goal is not None:
        problem = replace(problem, exact=None)
    adapt = Adapt(case.adapt.strategy, max_dofs=dofs, max_levels=500, refinement="all-edges")
    levels = solve(problem, method, adapt)
    nearest = next(levels)
    rows = [nearest.row()]
    for level in levels:
        rows.append(level.row())
        nearest = min(nearest, level, key=lambda each: abs(each.dofs - dofs))
    write_fields(folder, nearest, keep_all=False)
    for row in rows:
        row["drawn"] = int(row["level"] == nearest.level)
    on_root(comm, lambda: write_table(folder / "history.csv", rows))
    return rows
