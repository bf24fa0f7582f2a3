"""One level that stands for those of all species."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_asfem.adapt.level import OWN_FIGURES, Level
from hpc_asfem.data.unknowns import ONLY
from hpc_asfem.parallel import total

_WORST = ("l2_estimate", "l2_error", "energy_error")


def together(levels: Sequence[Level]) -> Level:
    """It has the mesh with the state of all. Collective."""
    first = levels[0]
    if first.state.name == ONLY:
        return first
    fields = dict(first.state.grid.fields)
    for level in levels:
        fields |= level.state.own_fields
    grid = first.state.grid.with_fields(fields)
    for level in levels:
        level.state = replace(level.state, grid=grid)
    whole = replace(first, species={level.state.name: level for level in levels})
    whole.dofs = whole.trial_dofs = sum(level.trial_dofs for level in levels)
    summarise(whole)
    return whole


def summarise(whole: Level) -> None:
    """Errors are those of the worst species, and indicators are relative to each. Collective."""
    if not whole.species:
        return
    first = whole.parts[0]
    for name in ("answers", "reach", "rounding", "allowed_range", "is_output"):
        setattr(whole, name, getattr(first, name))
    for name in OWN_FIGURES:
        setattr(whole, name, getattr(first, name))
    for name in _WORST:
        known = [value for part in whole.parts if (value := getattr(part, name)) is not None]
        setattr(whole, name, max(known, default=None))
    squares, marking = (
        sum(getattr(part.state, name) * part.weight for part in whole.parts)
        for name in ("squares", "marking")
    )
    whole.state = replace(first.state, squares=np.asarray(squares), marking=np.asarray(marking))
    if first.surplus is not None:
        whole.surplus = np.asarray(
            sum(p.surplus * p.weight for p in whole.parts if p.surplus is not None)
        )
    whole.coarse_cells = max(part.coarse_cells for part in whole.parts)
    if first.too_coarse is not None:
        whole.too_coarse = np.any([np.asarray(part.too_coarse) for part in whole.parts], axis=0)
        whole.coarse_cells = int(total(first.state.grid.comm, whole.too_coarse))
