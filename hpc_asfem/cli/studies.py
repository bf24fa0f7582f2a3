"""`stability` and `reproduce`."""

from argparse import Namespace

from hpc_asfem.adapt.run import Run
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.cli.common import WORLD, naming, read_case, say, say_headings, say_row
from hpc_asfem.output.folder import study_folder
from hpc_asfem.output.history import write_table
from hpc_asfem.parallel import on_root
from hpc_asfem.studies import stability as stability_study

_STABILITY_DOFS = 5000  # Each level needs hundreds of solves, so the case's own budget is not used.
_STABILITY_COLUMNS = [
    ("level", "level", 5, "d"),
    ("cells", "cells", 12, ",d"),
    ("dofs", "dofs", 13, ",d"),
    ("eigenvalue", "eigenvalue", 16, ".8f"),
    ("inf_sup", "inf-sup", 16, ".8f"),
]


def stability(arguments: Namespace) -> None:
    """Print and write the inf-sup constant of each level. Collective."""
    with naming(arguments.case):
        case = read_case(arguments.case, [f"adapt.max_dofs={_STABILITY_DOFS}", *arguments.set])
        problem = build_problem(case, build_domain(case, WORLD))
        run = Run(problem, case.method, case.adapt, case.solver)
        name = f"{case.name}-stability"
        folder = on_root(WORLD, lambda: study_folder(arguments.out, name, arguments.overwrite))
        path = folder / "stability.csv"
        rows: list[dict[str, float]] = []
        for row in stability_study.stability(run):
            if not rows:
                say_headings(_STABILITY_COLUMNS)
            rows.append(row)
            say_row(_STABILITY_COLUMNS, row)
            on_root(WORLD, lambda: write_table(path, rows))
    say(f"wrote {path}")


def reproduce(arguments: Namespace) -> None:
    """Rerun the experiments of the paper. Collective."""
    from hpc_asfem.studies import reproduce as study

    folder = on_root(WORLD, lambda: study_folder(arguments.out, "paper", arguments.overwrite))
    say(study.reproduce(WORLD, folder, arguments.quick, say))
    say(f"the figures and their data are in {folder}")
