"""The solution within its bounds, with its mass. Every function here is collective."""

from collections.abc import Sequence

from hpc_asfem.grid.grid import Field
from hpc_asfem.model.limiter import Limiter
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array
from hpc_asfem.state.state import BOUNDED, State, U


def limited(model: Model, state: State, systems: Sequence[System], index: int) -> Field:
    """One species' solution within the bounds that it is kept in."""
    scheme, system, u = model.schemes[index], systems[index], state.fields[U]
    bounds = model.bounds.kept(systems)[index]
    assert bounds is not None
    assert scheme.masses is not None

    def amount(values: Array) -> float:
        return model.mass_with(systems, u, index, system.trial.on_cells([values]))

    limiter = Limiter(bounds, scheme.masses, system, bool(scheme.method.given_bounds))
    owned = system.nodes.owned_values(u[index].values, u[index].degree)
    values = limiter(owned, None if scheme.data.stored is None else amount)
    return u[index]._replace(values=system.trial.on_cells([values]))


def within_given_bounds(model: Model, state: State, systems: Sequence[System]) -> State:
    """The state with a bounded solution, if the user has given bounds for any species."""
    are_given = [scheme.method.given_bounds for scheme in model.schemes]
    if not any(are_given):
        return state
    fields = [
        limited(model, state, systems, index) if are_given[index] else u
        for index, u in enumerate(state.fields[U])
    ]
    return state.including(BOUNDED, fields)
