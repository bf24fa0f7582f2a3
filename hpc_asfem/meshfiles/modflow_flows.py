"""A MODFLOW model's flows on the cells that are always wet. For one rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.columns import Plan, Sheet, Stack
from hpc_asfem.meshfiles.keys import positions
from hpc_asfem.meshfiles.modflow_files import FlowModel, Step
from hpc_asfem.parallel import Array

_DRY = 1e-4  # Of a cell's height.
#: Shares of all the water that the cells' balances may lack, to be warned of and to be refused.
_UNBALANCED, _WRONG = 1e-3, 0.1


class Flows(NamedTuple):
    """Of one step."""

    outflows: Array
    """Through the facets of each simplex."""
    by_cell: dict[tuple[str, ...], Array]
    """The "weight", and by package its "gain", its "loss" and each "auxiliary"."""
    imbalance: float


class WetCells:
    """What a cell holds and passes on while it is not always wet goes to the one under it."""

    def __init__(self, model: FlowModel, steps: Sequence[Step]) -> None:
        self._plan = plan = Plan(model.points, model.starts, model.corners)
        depths = np.array([step.thickness for step in steps])
        self.is_wet = is_wet = (depths.min(axis=0) > _DRY * (model.top - model.bottom)) & (
            model.zones > 0
        )
        if not is_wet.any():
            raise InputError("all of its cells are dry or inactive at some time. Pick a mesh.step.")
        self.mesh = (
            Stack(plan, is_wet, model.bottom, self._lowered(depths.mean(axis=0)))
            if len(is_wet) > 1
            else Sheet(plan, is_wet)
        )
        cells, (own, other) = np.arange(is_wet.size).reshape(model.shape), model.neighbours
        keys = own * is_wet.size + other
        sides = cells[:, plan.columns] * is_wet.size + cells[:, plan.across]
        self._lateral = np.where(plan.across < 0, -1, positions(keys, sides))
        self._down = positions(keys, cells * is_wet.size + np.roll(cells, -1, axis=0))
        self._down[-1] = -1

    def _lowered(self, amounts: Array) -> Array:
        amounts = amounts.copy()
        for layer in range(len(amounts) - 1):
            amounts[layer + 1] += amounts[layer] * ~self.is_wet[layer]
        return np.asarray(amounts * self.is_wet)

    def flows(self, step: Step) -> Flows:
        plan, is_wet, outward = self._plan, self.is_wet, np.append(-step.connections, 0)
        lateral, down = outward[self._lateral] * plan.face_shares, outward[self._down]
        is_open = is_wet[:, plan.columns] & is_wet[:, plan.across]
        for layer in range(len(lateral) - 1):
            moved = lateral[layer] * ~is_open[layer]
            lateral[layer + 1] += moved
            down[layer] += plan.sums(moved)
        lateral *= is_open
        down *= is_wet & np.roll(is_wet, -1, axis=0)
        volumes = np.where(is_wet, self._lowered(step.thickness) * plan.areas, 1)
        found: dict[tuple[str, ...], Array] = {
            ("weight",): volumes / np.where(is_wet, self.mesh.measures, 1)
        }
        missing, throughput = plan.sums(lateral) + down - np.roll(down, 1, axis=0), 0.0
        for name, water in step.waters.items():
            gain, loss = self._lowered(water.gain), self._lowered(water.loss)
            found |= {(name, "gain"): gain / volumes, (name, "loss"): loss / volumes}
            for key, brought in water.auxiliaries.items():
                found[name, "auxiliary", key] = self._lowered(brought) / np.where(gain, gain, 1)
            missing -= gain - loss
            throughput += (water.gain.sum() + water.loss.sum()) / 2
        imbalance = float(np.abs(missing).sum() / (throughput or np.abs(lateral).sum() or 1))
        return Flows(self.mesh.outflows(lateral, down), found, imbalance)


def imbalance_warning(imbalance: float, time: float) -> str | None:
    said = (
        f"at t = {time:g} the water in its cells does not add up, by {100 * imbalance:.2g} % of "
        "all that flows. Check that SAVE_FLOWS is in the model's name file, that MODFLOW has "
        "converged closely, and that no water flows through a column that falls dry"
    )
    if imbalance > _WRONG:
        raise InputError(f"{said}.")
    return f"{said}." if imbalance > _UNBALANCED else None
