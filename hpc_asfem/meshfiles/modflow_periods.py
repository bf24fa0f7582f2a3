"""One rank finds when each saved flow of a MODFLOW model holds, and how thick the water is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.modflow_files import NO_HEAD, STORAGE, FlowModel, Step
from hpc_asfem.meshfiles.modflow_flows import Imbalance
from hpc_asfem.parallel import Array

_SAME_TIME = 1e-10  # MODFLOW sums its steps, so its times are off by about this share.
_SAVE_ALL = "Put `SAVE BUDGET ALL` and `SAVE HEAD ALL` in its OC package, and run MODFLOW again"


def _storage_flows(step: Step) -> list[Any]:
    """Give the water that storage releases in each cell in unit time, and the water it takes."""
    return [step.waters.get((STORAGE, way), 0) for way in ("gain", "loss")]


class Periods:
    """This class fills in what the saved steps leave out, or refuses them if they are too few."""

    def __init__(self, model: FlowModel, areas: Array, steps: Sequence[Step]) -> None:
        self._model, self._areas = model, areas
        self._steps = {period: list(own) for period, own in groupby(steps, lambda s: s.period)}
        self.imbalance = Imbalance()

    def alone(self, step: Step) -> Step:
        """Make a step hold at all times, with the thickness at its end."""
        thickness = self._thickness(step)
        return replace(step, thickness=thickness, first_thickness=thickness)

    def in_time(self) -> list[Step]:
        """List the steps of all periods of some length, each from the end of the one before.

        The last saved step of a stress period holds to the end of that period, and no further.
        """
        ends, done = self._model.period_ends, []
        before = None
        for period, steps in self._steps.items():
            number = 0
            for saved in steps:
                step, is_whole = replace(saved), saved.number == number + 1
                if saved is steps[-1] and saved.time < ends[period] * (1 - _SAME_TIME):
                    step.time, is_whole = ends[period], False
                    self._move_to_the_end(step)
                if not is_whole:
                    self._check_gap(step, before)
                if step.thickness is None:
                    step.thickness = self._thickness(saved)
                self._set_first_thickness(step, before)
                done.append(step)
                before, number = step, saved.number
        return [step for step in done if ends[step.period] > ends[step.period - 1]] or done[-1:]

    def _is_constant(self, period: int) -> bool:
        """Tell whether all the steps of a period have the same flow."""
        return period not in self._model.transient_periods and not self._model.has_time_series

    def _saved_heads(self, period: int) -> list[tuple[float, Array]]:
        return [each for (own, _), each in self._model.heads.items() if own == period]

    def _head(self, step: Step) -> Array | None:
        """Find the head at a step's time. In a steady period, any step's head will do."""
        if step.head is None and self._is_constant(step.period):
            return next((head for _, head in self._saved_heads(step.period)), None)
        return step.head

    def _move_to_the_end(self, step: Step) -> None:
        """Give a step the heads at the end of its transient period, if they are saved."""
        if step.period in self._model.transient_periods:
            heads = self._saved_heads(step.period)
            step.head = next((h for t, h in heads if t >= step.time * (1 - _SAME_TIME)), None)
            if step.head is not None:
                step.thickness = self._model.thickness(step.head)

    def _thickness(self, step: Step) -> Array:
        """Find the saturated thickness at a step's time.

        Between saved heads, the water table moves by what the specific yield has released.
        """
        model, steps = self._model, self._steps[step.period]
        if step.thickness is not None:
            return step.thickness
        if (thickness := model.thickness(self._head(step))) is not None:
            return thickness
        known = [each for each in steps if each.thickness is not None]
        if known and step.period in model.transient_periods and self._has_plain_storage:
            nearest = min(known, key=lambda each: abs(each.number - step.number))
            first, last = sorted([step.number, nearest.number])
            between = [each for each in steps if first <= each.number <= last]
            if len(between) == last - first + 1:
                lengths = np.diff([each.time for each in between])
                drained = sum(s.drained * t for s, t in zip(between[1:], lengths, strict=True))
                yields = self._storage[0] * self._areas
                fall = model.converts * drained / np.where(yields, yields, np.inf)
                fall *= np.sign(nearest.number - step.number)
                return np.clip(nearest.thickness + fall, 0, model.height)
        raise InputError(
            f"it has a water table, and saves no heads at t = {step.time:g}. Add `HEAD FILEOUT "
            "flow.hds` and `SAVE HEAD ALL` to its OC package, and run MODFLOW again."
        )

    def _set_first_thickness(self, step: Step, before: Step | None) -> None:
        """A water table moves evenly where water is stored. Elsewhere it jumps, as in MODFLOW."""
        model = self._model
        step.first_thickness = step.thickness
        if (moves := model.converts & (sum(_storage_flows(step)) > 0)).any():
            first = before.thickness if before else model.depth(model.first_head)
            step.first_thickness = np.where(moves, first, step.thickness)

    def _check_gap(self, step: Step, before: Step | None) -> None:
        """A flow may stand for unsaved steps if it stores the water that the heads show."""
        model = self._model
        if self._is_constant(step.period):
            return
        fault = f"its budget lacks steps of stress period {step.period}"
        advice = f"{_SAVE_ALL}, or pick one flow with mesh.step."
        if model.has_time_series:
            raise InputError(f"{fault}, in which time series may change the flow. {advice}")
        first = self._head(before) if before else model.first_head
        if first is None or step.head is None or not self._has_plain_storage:
            raise InputError(f"{fault}, which is transient. {advice}")
        length = step.time - (before.time if before else 0)
        rise = np.where(step.is_held, 0, self._stored(step.head) - self._stored(first))
        released, stored = _storage_flows(step)
        missing = rise - length * (stored - released)
        share = np.abs(missing).sum() / (max(length * step.throughput, np.abs(rise).sum()) or 1)
        self.imbalance.note(
            share,
            f"{fault}, which is transient. Held over those steps, the saved flow misplaces "
            f"{100 * share:.2g} % of the water, as the heads show. {advice}",
        )

    @cached_property
    def _has_plain_storage(self) -> bool:
        """Tell whether the stored water is a function of the head alone."""
        return "csub" not in self._model.files and "tvs6" not in self._model.options("sto")

    @cached_property
    def _storage(self) -> tuple[Array, Array, Array]:
        """Read the specific yield where it acts, the specific storage, and which cells convert."""
        model = self._model
        converts, yields, specific = model.inputs("sto", "iconvert", "sy", "ss")
        if "storagecoefficient" in model.options("sto"):
            specific = specific / np.where(model.height, model.height, np.inf)
        return np.where(converts != 0, yields, 0), specific, converts != 0

    def _stored(self, head: Array) -> Array:
        """Compute the volume of water that each cell stores at a head, up to a constant.

            V = area (S_y d + S_s d (h - d / 2))

        Here h is the head above the cell's bottom, and d is the saturated thickness.
        """
        model, (yields, specific, converts) = self._model, self._storage
        over = np.where(np.abs(head) < NO_HEAD, head - model.bottom, 0)
        depth = np.where(converts, model.depth(head), model.height)
        pressed = depth * (over - depth / 2)
        if "ss_confined_only" in model.options("sto"):
            pressed = np.where(converts, model.height * np.maximum(over - model.height, 0), pressed)
        return np.where(model.zones > 0, self._areas * (yields * depth + specific * pressed), 0)
