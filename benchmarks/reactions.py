"""Bounds, nonlinear terms and species. Prints the tables of docs/reactions.md."""

from common import main, row, run, table, warm


def bounds() -> None:
    """Runs with bounds = [0, 1] over those without. The mass is compared on the first mesh."""
    table("case", "p", "range without", "range with", "L² error", "mass changed by", "time")
    for case, degree in (
        ("rotating-front", 1),
        ("rotating-front", 2),
        ("rotating-front", 3),
        ("leveque", 1),
        ("leveque", 2),
    ):
        settings = [(f"method.degree={degree}", *more) for more in ((), ("method.bounds=[0, 1]",))]
        short = ["time.end=0.01"] * (case == "leveque")
        first = [run(case, *each, *short, "adapt.max_levels=1")[-1]["u_mean"] for each in settings]
        free, bounded = (run(case, *each)[-1] for each in settings)
        ranges = (f"{last['u_min']:.3g} to {last['u_max']:.3g}" for last in (free, bounded))
        error, seconds = (f"{bounded[key] / free[key]:.2f}" for key in ("l2_error", "seconds"))
        row(case, degree, *ranges, error, f"{abs(first[1] / first[0] - 1):.0e}", seconds)


def newton() -> None:
    """Newton's steps on each level."""
    table("case", "first level", "most after it", "levels")
    for case, *settings in (("bratu",), ("bratu", "method.degree=2"), ("flame",)):
        first, *others = (int(level["newton_steps"]) for level in run(case, *settings))
        row(" ".join([case, *settings]), first, max(others), 1 + len(others))


def species() -> None:
    """The error of each species over the accuracy."""
    table("case", "accuracy", "A", "B", "C", "least value", "dofs")
    for case, accuracy in (("chain", 1e-3), ("chain", 1e-5), ("flame", 1e-2)):
        last = run(case, f"adapt.accuracy={accuracy}")[-1]
        errors = (f"{last[f'{name}.l2_error'] / accuracy:.2f}" for name in "ABC")
        least = min(last[f"{name}.u_min"] for name in "ABC")
        row(case, accuracy, *errors, f"{least:.1e}", f"{last['dofs']:,.0f}")


def five_species() -> None:
    """A plume and four daughters with other rates, against the plume alone."""
    table("run", "one, s", "five, s", "ratio")
    chain = ["species.A0.boundary=[{on='left', value='plume'}]", "species.A0.reaction=1"]
    for n in range(1, 5):
        chain.append(f"species.A{n}={{reaction={1 + n / 4}, source='{(3 + n) / 4}*A{n - 1}'}}")
    one = ["boundary[0].value=plume", "equation.reaction=1"]
    for name, *settings in (
        ("steady, to an accuracy of 3e-4", "adapt.accuracy=3e-4"),
        ("steady, on one mesh", "mesh.cells=300", "adapt.max_levels=1"),
        ("in time, to an accuracy of 1e-2", "time.end=1"),
        ("in time, on one mesh", "time.end=1", "mesh.cells=60", "adapt.max_levels=1"),
    ):
        warm("plume", *one, *settings)
        warm("plume", *chain, *settings)
        alone, five = (run("plume", *each, *settings)[-1]["seconds"] for each in (one, chain))
        row(name, f"{alone:.1f}", f"{five:.1f}", f"{five / alone:.1f}")


if __name__ == "__main__":
    main(__doc__, [bounds, newton, species, five_species])
