"""A problem with species as one problem for each."""

import keyword
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError, warn
from hpc_asfem.model import site
from hpc_asfem.model.expressions import has_unknown
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.unknowns import ONLY
from hpc_asfem.problem import MAX_SPECIES, Problem, Species
from hpc_asfem.settings import Method, check_choice, check_flag, checked_bounds

_INHERITED = (
    *("velocity", "reaction", "diffusion", "source", "exact", "dispersion", "conservative"),
    *("capacity", "storage", "guess"),
)
#: The columns of lines and the arrays of the written fields.
_TAKEN = ("x", "y", "z", "t", "u", "distance", "indicator", "flux", "region", "rank")


def is_coupled(problem: Problem) -> bool:
    """Whether a problem has species, or data that depend on the solution."""
    data = [getattr(problem, name) for name in (*_INHERITED, "boundary")]
    return bool(problem.species) or has_unknown(data)


def check_name(name: Any, taken: Sequence[str] = ()) -> None:
    if (
        not isinstance(name, str)
        or not name.isidentifier()
        or keyword.iskeyword(name)
        or name in (*_TAKEN, *taken)
    ):
        raise InputError(
            f"species.{name}: this is reserved, defined already or not a name. Choose another, "
            "made of letters, digits and underscores."
        )


def split(problem: Problem) -> dict[str, Problem]:
    """Give each species' own problem, by name. Their data may still depend on each other."""
    if problem.goal and (problem.species or problem.goal.species is not None):
        _check_goal(problem.goal.species, list(problem.species))
    if not problem.species:
        return {ONLY: problem}
    if len(problem.species) > MAX_SPECIES:
        raise InputError(
            f"species: there are {len(problem.species)}, and the limit is {MAX_SPECIES}. Lump "
            "some, or run those that do not react with each other apart."
        )
    if problem.sources:
        raise InputError('source[0]: it names no species. Add one, as in species = "A".')
    return {name: _of_species(problem, name, each) for name, each in problem.species.items()}


def _check_goal(name: str | None, names: Sequence[str]) -> None:
    if not names:
        raise InputError("goal.species: the problem has no species. Remove the key.")
    if name is None and len(names) > 1:
        raise InputError(f'goal: it names no species. Add one, as in species = "{names[0]}".')
    check_choice("goal.species", name or names[0], names)


def _of_species(problem: Problem, name: str, species: Species) -> Problem:
    check_name(name)
    key = f"species.{name}"
    if not isinstance(species, Species):
        raise InputError(f"{key}: got a {type(species).__name__}. Pass a Species.")
    check_flag(f"{key}.mobile", species.mobile)
    own = {k: value for k in _INHERITED if (value := getattr(species, k)) is not None}
    if own.keys() & {"capacity", "storage"}:
        own = {"capacity": 1, "storage": None} | own
    if not species.mobile:
        for moving in ("velocity", "diffusion", "dispersion", "boundary"):
            if not _is_nothing(getattr(species, moving)):
                raise InputError(
                    f"{key}.{moving}: the species is not mobile. Remove one of the keys."
                )
        own |= {"velocity": None, "diffusion": 0}
    elif site.carries_water(problem) and (key_given := {"velocity", "conservative"} & own.keys()):
        raise InputError(
            f"{key}.{min(key_given)}: all mobile species share the flow of a site. Remove the key."
        )
    own |= site.of_species(problem, name, species.mobile)
    goal = problem.goal if problem.goal and problem.goal.species in (None, name) else None
    result = replace(problem, **own, species={}, sources=species.sources, goal=goal)
    flows = bool(result.flow) or not _is_nothing(result.velocity)
    shared = problem.boundary if flows or not _is_nothing(result.diffusion) else ()
    time = problem.time
    if time and species.initial is not None:
        time = replace(time, initial=species.initial)
    elif species.initial is not None:
        warn(f"{key}.initial has no effect, because there is no [time] table.")
    dispersion = result.dispersion if flows or "velocity" not in own else species.dispersion
    return replace(result, boundary=[*species.boundary, *shared], dispersion=dispersion, time=time)


def _is_nothing(given: Any) -> bool:
    if isinstance(given, list | tuple | np.ndarray):
        return all(map(_is_nothing, given))
    return given is None or (isinstance(given, int | float) and given == 0)


def method_of(problem: Problem, name: str, method: Method) -> Method:
    """Give the method with one species' own bounds, if the species has any."""
    if not problem.species or (bounds := problem.species[name].bounds) is None:
        return method
    return replace(method, bounds=checked_bounds(f"species.{name}.bounds", bounds))


def transport_key(problem: Problem) -> str:
    """A key that is equal for species whose matrices differ only in the reactions."""
    conditions = [(b.kind, b.on, b.where, b.transfer, b.wall) for b in problem.boundary]
    own = (problem.velocity, problem.diffusion, problem.dispersion, problem.conservative)
    return key_of(own, conditions, bool(problem.flow), [zone.name for zone in problem.fixed])


def key_of(*given: Any) -> str:
    """A key that is equal for data that are written alike."""
    with np.printoptions(floatmode="unique"):
        return repr(given)


def keys(problem: Problem, name: str) -> Keys:
    """The keys under which the user gave one species' data."""
    if not problem.species:
        return Keys()
    species, home = problem.species[name], f"species.{name}"
    general = [*(f"equation.{key}" for key in _INHERITED), "time.initial", "method.bounds"]
    written = {
        key: f"{home}.{own}"
        for key in general
        if getattr(species, own := key.partition(".")[2]) is not None
    }
    count = len(species.boundary)
    for index in range(count):
        written[f"boundary[{index}]"] = f"{home}.boundary[{index}]"
    for index in range(len(problem.boundary)):
        written[f"boundary[{count + index}]"] = f"{home}: boundary[{index}]"
    return Keys(written, f"{home}: ", count)
