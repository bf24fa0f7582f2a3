"""One rank puts a MODFLOW model's flows on the cells that hold or pass on water."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.columns import Plan, Sheet, Stack
from hpc_asfem.meshfiles.keys import positions
from hpc_asfem.meshfiles.modflow_files import FlowModel, Step
from hpc_asfem.parallel import Array

#: A cell is dry with less water than this share of its height and of the mean saturated thickness.
#: So thin a film holds next to no solute, and would only make flat simplices.
_DRY = 1e-4
#: Water that is misplaced takes its solute along, so the answer is off by a like share. Shares of
#: all the water above the first of these get a warning, and those above the second are refused.
_UNBALANCED, _WRONG = 1e-3, 0.1
_NEGLIGIBLE = 1e-9  # A flow below this share of all the water is what MODFLOW's solver leaves.
_TRIES = 3  # Keeping a dry cell can unbalance its neighbours, so after some tries all are kept.


class Imbalance:
    """An imbalance remembers the step whose water adds up least, to warn of that step alone."""

    def __init__(self) -> None:
        self._share, self.warning = _UNBALANCED, ""

    def note(self, share: float, message: str) -> None:
        """Record that a step misplaces a share of the water, or refuse too large a share."""
        if share > _WRONG:
            raise InputError(message)
        if share > self._share:
            self._share, self.warning = share, message


@dataclass
class Flows:
    """These are the flows of one saved step on the simplices."""

    outflows: Array
    """This water leaves each simplex through each of its facets."""
    by_cell: dict[tuple[str, ...], Array]
    """The keys are ("weight",) for the step's end, ("first weight",) for its start, and those
    of `Step.waters`."""


class WetCells:
    """Only cells that are always wet are meshed. A dry cell's water goes to the cell under it.

    Where water would be lost so, as under a perched aquifer, the cell is kept with a film of water.
    """

    def __init__(self, model: FlowModel, plan: Plan, steps: Sequence[Step]) -> None:
        self._plan = plan
        self.imbalance = Imbalance()
        cells, (own, other) = np.arange(model.bottom.size).reshape(model.shape), model.neighbours
        keys = own * cells.size + other
        sides = cells[:, plan.columns] * cells.size + cells[:, plan.across]
        self._lateral = np.where(plan.across < 0, -1, positions(keys, sides))
        self._down = positions(keys, cells * cells.size + np.roll(cells, -1, axis=0))
        self._down[-1] = -1

        #: This is true if the water table moves within any step.
        self.moves = any((step.first_thickness != step.thickness).any() for step in steps)
        least = reduce(np.minimum, (np.minimum(s.first_thickness, s.thickness) for s in steps))
        mean: Any = sum(step.first_thickness + step.thickness for step in steps) / (2 * len(steps))
        if not mean.any():
            raise InputError("all of its cells are dry or inactive. Check the model's heads.")
        self._film = _DRY * np.minimum(model.height, mean[mean > 0].mean())
        self.is_wet = is_always_wet = (least > self._film) & (model.zones > 0)
        self._keep_passages(steps, (model.height > 0) & ~is_always_wet)
        heights = np.where(is_always_wet, self._lowered(mean), model.height)
        self.mesh = (
            Stack(plan, self.is_wet, model.bottom, heights)
            if len(cells) > 1
            else Sheet(plan, self.is_wet)
        )

    def _keep_passages(self, steps: Sequence[Step], is_dry: Array) -> None:
        """Add the dry cells to `is_wet` whose water has no other way."""
        if not is_dry.any():
            return
        plan, passes = self._plan, np.zeros(is_dry.shape, bool)
        for step in steps:
            lateral, down = map(np.abs, self._through_faces(step))
            through = plan.sums(lateral) + down + np.roll(down, 1, axis=0) + step.turnover()
            passes |= is_dry & (through > _NEGLIGIBLE * step.throughput)
        if not passes.any():
            return
        for _ in range(_TRIES):
            loses = reduce(np.logical_or, map(self._columns_that_lose, steps))
            loses |= plan.sums(1 * (loses[plan.across] & (plan.across >= 0))) > 0
            if not (passes & loses & ~self.is_wet).any():
                return
            self.is_wet = self.is_wet | (passes & loses)
        self.is_wet = self.is_wet | passes

    def _columns_that_lose(self, step: Step) -> Array:
        """Tell whether leaving out the dry cells changes each column's balance."""
        gained = step.total("gain") - step.total("loss")
        given = self._net(*self._through_faces(step)) - gained
        left = self._net(*self._between_wet_cells(step)) - self._lowered(gained)
        lost = np.abs(left - self._lowered(given)).sum(axis=0)
        # Water is also lost if it enters and leaves dry cells that have no wet one under them.
        gross = step.turnover()
        lost += np.abs((gross - self._lowered(gross)).sum(axis=0))
        return lost > _NEGLIGIBLE * step.throughput + 2 * np.abs(given).sum(axis=0)

    def _net(self, lateral: Array, down: Array) -> Array:
        return self._plan.sums(lateral) + down - np.roll(down, 1, axis=0)

    def _through_faces(self, step: Step) -> tuple[Array, Array]:
        """Return the water that leaves each cell by each side, and by its bottom."""
        outward = np.append(-step.connections, 0)
        return outward[self._lateral] * self._plan.face_shares, outward[self._down]

    def _lowered(self, given: Any) -> Array:
        """Move the amounts in dry cells down to the next wet cell."""
        amounts = np.full(self.is_wet.shape, given, float)
        for layer in range(len(amounts) - 1):
            amounts[layer + 1] += amounts[layer] * ~self.is_wet[layer]
        return amounts * self.is_wet

    def _between_wet_cells(self, step: Step) -> tuple[Array, Array]:
        """Return the flows through the faces, with dry cells' moved down a layer."""
        plan, is_wet, (lateral, down) = self._plan, self.is_wet, self._through_faces(step)
        is_open = is_wet[:, plan.columns] & is_wet[:, plan.across]
        for layer in range(len(lateral) - 1):
            moved = lateral[layer] * ~is_open[layer]
            lateral[layer + 1] += moved
            down[layer] += plan.sums(moved)
        lateral *= is_open
        down *= is_wet & np.roll(is_wet, -1, axis=0)
        return lateral, down

    def flows(self, step: Step) -> Flows:
        """Put a step's flows on the mesh, and note how far they are from adding up."""
        is_wet, (lateral, down) = self.is_wet, self._between_wet_cells(step)
        measures, areas = np.where(is_wet, self.mesh.measures, 1), self._plan.areas
        found: dict[tuple[str, ...], Array] = {}
        for name, depth in [("first weight", step.first_thickness), ("weight", step.thickness)]:
            volumes = np.where(is_wet, np.maximum(self._lowered(depth), self._film) * areas, 1)
            found[name,] = volumes / measures
        # Where the saturated volume changes within the step, the caller divides by the weight.
        sizes = measures if self.moves else volumes
        waters = {key: self._lowered(water) for key, water in step.waters.items()}
        for key, water in waters.items():
            gain = waters[key[0], "gain"]
            found[key] = water / (np.where(gain, gain, 1) if key[1] == "auxiliary" else sizes)
        missing = self._net(lateral, down) - self._lowered(step.total("gain") - step.total("loss"))
        scale = step.throughput or np.abs(lateral).sum() or 1
        share = np.abs(missing).sum() / scale
        self.imbalance.note(
            share,
            f"at t = {step.time:g} the water in its cells does not add up, by {100 * share:.2g} % "
            "of all that flows. Check that SAVE_FLOWS is in the model's name file, and that "
            "MODFLOW has converged closely.",
        )
        return Flows(self.mesh.outflows(lateral, down), found)
