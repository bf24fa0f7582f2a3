"""The commands that need neither MPI nor DOLFINx."""

import shlex
from argparse import Namespace

from hpc_asfem.case.casefile import EXAMPLES, example_names, load_case
from hpc_asfem.environment import mpirun
from hpc_asfem.errors import InputError
from hpc_asfem.output.folder import study_folder
from hpc_asfem.output.ownership import claim, results_in
from hpc_asfem.settings import check_choice


def examples(arguments: Namespace) -> None:
    texts = {name: (EXAMPLES / f"{name}.toml").read_text("utf-8") for name in example_names()}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:<18}{text.splitlines()[0].removeprefix('# ')}")
    else:
        check_choice("examples", arguments.name, list(texts))
        print(texts[arguments.name], end="")


def plot(arguments: Namespace) -> None:
    from hpc_asfem.output import plots

    folder, out = arguments.folder, arguments.out
    if out and out.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(f"--out: end {out} with .png, .pdf, .svg or .jpg.")
    if out is None and results_in(folder):
        is_in_time = (folder / "solution.pvd").exists()
        claim(folder, ["plot.png", "plot.gif"] if is_in_time else ["plot.png"])
    picture = plots.plot(folder, out, arguments.slice)
    print(f"wrote {picture}")
    if animation := plots.animate(folder, picture.with_suffix(".gif"), arguments.slice):
        print(f"wrote {animation}")


def scaling(arguments: Namespace) -> None:
    from hpc_asfem.studies import scaling as study

    folder = arguments.collect
    if folder is None:
        load_case(arguments.case, arguments.set)
        folder = study_folder(arguments.out, "scaling", arguments.overwrite)
        words = [arguments.case, *(f"--set={text}" for text in arguments.set)]
        words += arguments.petsc_options
        launcher = shlex.split(arguments.launcher) if arguments.launcher else [mpirun(), "-n"]
        for mode in study.MODES if arguments.mode == "both" else [arguments.mode]:
            for ranks in arguments.ranks:
                print(f"{mode} series on {ranks} rank(s)", flush=True)
                study.run(launcher, words, mode, ranks, arguments.dofs, folder)
    print(study.report(folder))
