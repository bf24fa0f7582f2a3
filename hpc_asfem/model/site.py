"""A problem's flow, wells, packages and zones, checked and put in the form that is solved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from hpc_asfem.errors import InputError, warn
from hpc_asfem.groundwater import Exchange, Fixed, Package, Well, check_label
from hpc_asfem.model.binding import Binder, is_zero_number
from hpc_asfem.model.points import checked_point
from hpc_asfem.model.unknowns import ONLY
from hpc_asfem.problem import Problem, Source
from hpc_asfem.settings import check_choice, check_flag, refuse_clashes

RECHARGE = "recharge"
# A well is looked for on circles with these shares of the mesh's size as radii. They are so small
# that a smooth divergence adds next to nothing to the flow out of them, and yet far above rounding.
_CIRCLES = (1e-5, 1e-6)
# Two waters are one if they differ by less than this share, as numbers typed with four digits do.
_SAME = 1e-3


def posed(problem: Problem) -> Problem:
    """Collective."""
    stored, dim = problem.tagged_domain.flow, problem.tagged_domain.mesh.topology.dim
    if problem.tagged_domain.is_axisymmetric:
        problem = replace(problem, axisymmetric=True)
    if problem.thickness is not None:
        refuse_clashes(
            "mesh.thickness: it", {"a 3D mesh": dim == 3, "mesh.axisymmetric": problem.axisymmetric}
        )
    if problem.packages and not stored:
        raise InputError("package[0]: the mesh is not a MODFLOW model's. Remove the entry.")
    problem = _with_stored_flow(problem) if stored else _with_wells_for_sources(problem)
    if problem.flow:
        refuse_clashes("flow: it", {"equation.velocity": problem.velocity is not None})
        refuse_clashes(
            "flow: it writes the head, and so", {"species.head": "head" in problem.species}
        )
    elif problem.wells and problem.velocity is None:
        raise InputError("well[0]: its water needs a flow. Add [flow], or an equation.velocity.")
    if problem.incompressible is not None:
        check_flag("equation.incompressible", problem.incompressible)
        if problem.velocity is None or stored or problem.wells:
            raise InputError(
                "equation.incompressible: it acts only on an equation.velocity without wells. "
                "Remove the key."
            )
    if problem.exchanges:
        others = {"[flow]": problem.flow, "[[well]]": problem.wells}
        refuse_clashes("exchanges: they", others | {"`incompressible`": computes_flow(problem)})
    if carries_water(problem):
        # Where the flow has the water that comes and goes, the two forms are one.
        problem = replace(problem, conservative=False)
    problem = replace(problem, fixed=[_named(*pair) for pair in enumerate(problem.fixed)])
    lines: list[Any] = [*problem.wells, *problem.exchanges, *problem.fixed]
    names = [each.name for each in lines]
    names += [RECHARGE] * bool(problem.flow)
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"'{name}' names two lines of the balance. Give one another `name`.")
    return problem


def carries_water(problem: Problem) -> bool:
    """Whether its flow is known to have all the water that it exchanges."""
    return computes_flow(problem) or bool(problem.exchanges or problem.tagged_domain.flow)


def computes_flow(problem: Problem) -> bool:
    """Whether each mesh solves for a flow, or for a correction to the given velocity."""
    domain, is_incompressible = problem.tagged_domain, problem.incompressible
    if is_incompressible is None:
        from_file = (*domain.fields.values(), *domain.series.values())
        is_incompressible = (
            domain.is_incompressible
            and any(problem.velocity is each for each in from_file)
            and all(s.velocity is None and s.conservative is None for s in problem.species.values())
        )
    return bool(problem.flow or problem.wells or is_incompressible)


def is_site(problem: Problem) -> bool:
    return carries_water(problem) or bool(problem.fixed)


def _named(index: int, zone: Fixed) -> Fixed:
    if zone.name is not None:
        check_label(f"fixed[{index}].name", zone.name)
        return zone
    tags = np.array(zone.on, object).ravel().tolist()
    is_a_tag = len(tags) == 1 and isinstance(tags[0], str) and zone.where is None
    return replace(zone, name=tags[0] if is_a_tag else f"fixed_{index}")


def _with_stored_flow(problem: Problem) -> Problem:
    stored = problem.tagged_domain.flow
    assert stored is not None
    refuse_clashes(
        "mesh.file: a MODFLOW model has its own flow and thickness, and so",
        {
            "equation.velocity": problem.velocity is not None,
            "[flow]": problem.flow,
            "[[well]]": problem.wells,
            "mesh.thickness": problem.thickness is not None,
            "mesh.axisymmetric": problem.axisymmetric,
        },
    )
    exchanges = {each.name: each for each in stored.exchanges}
    named = {name.lower(): name for name, each in exchanges.items() if each.value is not None}
    for index, package in enumerate(problem.packages):
        check_choice(f"package[{index}].name", str(package.name).lower(), list(named))
        name = named.pop(package.name.lower())
        key = f"package[{index}]"
        _check_effect(key, exchanges[name], package, is_sink=name in stored.sinks)
        if package.value is not None or package.auxiliary is not None:
            exchanges[name] = _brought(key, exchanges[name], package)
        if package.takes is not None:
            check_flag(f"{key}.takes", package.takes)
            exchanges[name] = replace(exchanges[name], takes=package.takes)
    return replace(
        problem,
        velocity=stored.velocity,
        thickness=stored.thickness,
        exchanges=list(exchanges.values()),
    )


def _check_effect(key: str, exchange: Exchange, package: Package, is_sink: bool) -> None:
    """Refuse a key that can never act, and warn of one that is idle only in this flow."""
    gives, takes = not is_zero_number(exchange.gain), not is_zero_number(exchange.loss)
    if not gives and (package.value is not None or package.auxiliary is not None):
        given = "auxiliary" if package.value is None else "value"
        fault = f"{key}.{given}: it has no effect, because '{exchange.name}' brings no water"
        advice = "Remove the key. If water is to leave without its solute, set `takes = false`."
        if is_sink:
            raise InputError(f"{fault}. {advice}")
        warn(f"{fault} in this flow. {advice}")
    if not takes and package.takes is not None:
        warn(
            f"{key}.takes: it has no effect, because '{exchange.name}' takes no water in this "
            "flow. Remove the key."
        )


def _brought(key: str, exchange: Exchange, package: Package) -> Exchange:
    def auxiliary(name: Any) -> Any:
        known = {name.lower(): each for name, each in exchange.auxiliaries.items()}
        if not known:
            raise InputError(
                f"{key}.auxiliary: the flow model saved none for '{exchange.name}'. Give `value`."
            )
        check_choice(f"{key}.auxiliary", str(name).lower(), list(known))
        return known[name.lower()]

    if isinstance(names := package.auxiliary, Mapping):
        return replace(exchange, value={k: auxiliary(name) for k, name in names.items()})
    return replace(exchange, value=package.value if names is None else auxiliary(names))


def of_species(problem: Problem, name: str, is_mobile: bool) -> dict[str, Any]:
    """The arguments of one species' own problem. A mapping that leaves it out gives it nothing."""

    def by_species(key: str, value: Any) -> bool:
        if not isinstance(value, Mapping) or value.keys().isdisjoint(problem.species):
            return False
        for other in value:
            check_choice(key, other, list(problem.species))
        return True

    def own(key: str, entries: Sequence[Any]) -> list[Any]:
        return [
            replace(each, value=each.value.get(name, None if key == "fixed" else 0))
            if by_species(f"{key}.value", each.value)
            else each
            for each in entries
        ]

    fixed = [zone for zone in own("fixed", problem.fixed) if zone.value is not None]
    if not is_mobile:
        return {"fixed": fixed, "flow": None, "wells": (), "exchanges": (), "incompressible": False}
    return {
        "fixed": fixed,
        "incompressible": computes_flow(problem),
        "flow": problem.flow and own("flow", [problem.flow])[0],
        "wells": own("well", problem.wells),
        "exchanges": own("package", problem.exchanges),
    }


def _with_wells_for_sources(problem: Problem) -> Problem:
    """Turn a point source into a well if the velocity's formula has a well there.

    This applies only to the conservative form.
    """
    if not (problem.conservative is True and problem.sources and problem.velocity is not None):
        return problem
    binder = Binder(replace(problem, goal=None))
    velocity = binder.vector("equation.velocity", problem.velocity)
    if binder.dim != 2 or problem.axisymmetric or binder.has_field(velocity):
        return problem
    wells, sources, size = list(problem.wells), [], binder.initial_grid().diagonal()
    thickness = 1 if problem.thickness is None else problem.thickness
    flux = velocity * binder.datum("mesh.thickness", thickness)
    for index, source in enumerate(problem.sources):
        key = f"source[{index}]"
        water = _water_at(binder, flux, checked_point(f"{key}.at", source.at), size)
        if water:
            wells.append(_as_well(binder, key, source, water))
        else:
            sources.append(source)
    return replace(problem, wells=wells, sources=sources)


def _water_at(binder: Binder, flux: Any, point: Sequence[float], size: float) -> float:
    """What flows out of circles round the point, if that does not depend on their size."""
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False) + 0.01
    normals = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    try:
        parts = [binder.evaluator("equation.velocity", each) for each in flux]
    except InputError:
        return 0.0
    found = []
    for radius in size * np.array(_CIRCLES) if len(point) == 2 else ():
        places = [*point, 0] + radius * normals
        outward = sum(part(places) * n for part, n in zip(parts, normals.T, strict=False))
        found.append(2 * np.pi * radius * float(np.mean(outward)))
    return found[0] if found and abs(found[0] - found[1]) < _SAME * abs(found[0]) else 0.0


def _as_well(binder: Binder, key: str, source: Source, water: float) -> Well:
    rate = binder.coefficient("equation.source", source.rate)  # Which may depend on u.
    if water > 0 and not binder.unknowns.used_in(rate):
        return Well(
            key=key, name=key, at=source.at, water=water, value=ufl.as_ufl(source.rate) / water
        )
    taken = binder.value_of(binder.unknowns.slope(rate, ONLY))
    if water < 0 and taken is not None and abs(taken - water) < -_SAME * water:
        return Well(name=key, at=source.at, water=water)
    raise InputError(
        f"{key}: the velocity has a well there, with water = {water:.6g}, and this rate is not "
        "what such a well brings or takes. Give a [[well]] in its place."
    )
