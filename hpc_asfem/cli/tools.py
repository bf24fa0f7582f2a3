"""The commands that need neither MPI nor DOLFINx."""

import shlex
from argparse import Namespace

from hpc_asfem.case.casefile import EXAMPLES, example_names, load_case
from hpc_asfem.environment import mpirun
from hpc_asfem.errors import InputError, suggest
from hpc_asfem.output.folder import study_folder
from hpc_asfem.output.ownership import claim, results_in


def examples(arguments: Namespace) -> None:
    texts = {name: (EXAMPLES / f"{name}.toml").read_text("utf-8") for name in example_names()}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:<18}{text.splitlines()[0].removeprefix('# ')}")
    elif arguments.name in texts:
        print(texts[arguments.name], end="")
    else:
        raise InputError(
            f"there is no example '{arguments.name}'. {suggest(arguments.name, texts)}"
        )


def plot(arguments: Namespace) -> None:
    from hpc_asfem.output import plots

    if arguments.out and arguments.out.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(f"--out: end {arguments.out} with .png, .pdf, .svg or .jpg.")
    if arguments.out is None and results_in(arguments.folder):
        is_in_time = (arguments.folder / "solution.pvd").exists()
        claim(arguments.folder, ["plot.png", "plot.gif"] if is_in_time else ["plot.png"])
    print(f"wrote {plots.plot(arguments.folder, arguments.out, arguments.slice)}")
    target = (arguments.out or arguments.folder / "plot.png").with_suffix(".gif")
    if plots.animate(arguments.folder, target, arguments.slice):
        print(f"wrote {target}")


def scaling(arguments: Namespace) -> None:
    from hpc_asfem.studies import scaling as study

    folder = arguments.collect
    if folder is None:
        load_case(arguments.case, arguments.set)
        folder = study_folder(arguments.out, "scaling", arguments.overwrite)
        words = [arguments.case, *(word for text in arguments.set for word in ("--set", text))]
        words += arguments.petsc_options
        launcher = shlex.split(arguments.launcher) if arguments.launcher else [mpirun(), "-n"]
        for mode in study.MODES if arguments.mode == "both" else [arguments.mode]:
            for ranks in arguments.ranks:
                print(f"{mode} series on {ranks} rank(s)", flush=True)
                study.run(launcher, words, mode, ranks, arguments.dofs, folder)
    print(study.report(folder))
