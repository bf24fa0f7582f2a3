"""Whether a mesh serves the next steps, and if not which would. Collective throughout."""

import math
from collections.abc import Sequence

import numpy as np

from hpc_asfem.adapt.control import Control
from hpc_asfem.adapt.degree import most_unknowns
from hpc_asfem.adapt.lookahead import Needs
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.sizing import Sizing
from hpc_asfem.advance.integrator import Integrator, Pace, Reached, TimeScheme
from hpc_asfem.errors import RunError
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.estimators.evolution import StepEstimator
from hpc_asfem.estimators.sizes import Sizes
from hpc_asfem.parallel import total
from hpc_asfem.settings import Adapt
from hpc_asfem.state.state import RICHER, State, U
from hpc_asfem.state.transfer import Transfer

_AHEAD = 12  # Rough steps that a mesh is made for. It then costs about a third of what they do.
_MOST_AHEAD = 100
_ROUGH = 4  # Their tolerance over that of the true ones.
_SETTLING = 1.5  # A step that is so much longer than the last belongs to the wake of a jump.
_LEGIBLE = 0.1  # The error of an initial state above which steps from it show nothing.
# After refining for a smaller excess than the first, the true steps need not check the mesh as far
# as the rough ones have gone. Up to the second, they do from half way; beyond it, rough ones do.
_TRUSTED, _LIKELY = 2, 20


class MeshPlanner:
    def __init__(
        self,
        scheme: TimeScheme,
        sizing: Sizing,
        estimators: Sequence[Estimator],
        adapt: Adapt,
        refiner: Refiner,
        transfer: Transfer,
        may_raise_degree: bool,
    ) -> None:
        """The degree is raised before the first step, or not at all."""
        self._scheme, self._model, self._schedule = scheme, scheme.model, scheme.schedule
        self._span, self._sizing, self._estimators = scheme.schedule.span, sizing, estimators
        self._adapt, self._refiner, self._transfer = adapt, refiner, transfer
        self.degree, self._may_raise_degree = scheme.model.method.p, may_raise_degree
        #: A goal's passes find its mesh.
        self.may_change = adapt.max_levels > 1 and adapt.strategy != "goal"
        #: How many meshes have been tried for the present time, if one is being sought.
        self.tries: int | None = 0

    def needs(self, state: State) -> Needs:
        return Needs(state, self._model.method.p, self._adapt.refinement != "longest-edge")

    def add_step(
        self,
        needs: Needs,
        estimator: StepEstimator,
        before: State,
        reached: Reached,
        estimates: list[Estimate],
        sizes: Sizes,
        pace: Pace,
    ) -> None:
        assert before.time is not None
        least = self._sizing.scales(sizes, before.time, pace).least
        indicator = estimator.indicator(before, reached, estimates, least, pace.growth)
        needs.add(self._schedule.window_of(before.time), indicator, reached.length)
        if reached.state.time in self._schedule.outputs:
            needs.add(("output", reached.state.time), indicator, 1)
        needs.add_smoothness(estimates, least)
        needs.too_coarse |= np.any([each.too_coarse for each in estimates], axis=0)

    def is_unfit(self, needs: Needs, tolerance: float) -> bool:
        """Whether the mesh is too coarse for a step, or much finer than it needs to be."""
        model = self._model
        return self.may_change and (
            needs.excess(tolerance) > 1
            or total(model.comm, needs.too_coarse) > 0
            or needs.is_wasteful(tolerance / _TRUSTED**2, model.given.cell_map.size_global)
        )

    def plan(
        self, control: Control, integrator: Integrator, estimator: StepEstimator, state: State
    ) -> Marks | None:
        """None if this mesh will do for a while, or must."""
        adapt, model, tries = self._adapt, self._model, self.tries or 0
        self.tries, tolerance, dofs = None, control.tolerances[0], integrator.discrete.dofs
        if not self.may_change:
            return None
        needs, is_legible = self.needs(state), True
        room = adapt.max_dofs / dofs
        may_refine = room > 1 and tries + 1 < adapt.max_levels
        if state.time == self._span.start:
            is_legible = self._add_initial(needs, control, estimator, state)
        if is_legible or not may_refine:
            self._look_ahead(needs, control, integrator, estimator, state)
        excess = needs.excess(tolerance)
        may_refine &= not adapt.is_out_of_reach(dofs, lambda: dofs * needs.growth(tolerance))
        is_wasteful = not tries and needs.is_wasteful(tolerance, model.given.cell_map.size_global)
        is_coarse = excess > 1 or total(model.comm, needs.too_coarse) > 0
        control.is_mesh_limited |= is_coarse and not may_refine and not is_wasteful
        if not is_wasteful and not (is_coarse and may_refine):
            return None
        if self._may_raise_degree and control.reported_until == self._span.start and is_legible:
            self.degree = needs.outlook(tolerance).best_degree(most_unknowns(adapt, model), True)
        stretches = self._refiner.name == "anisotropic"  # That grows the mesh only slowly.
        anew = is_wasteful or (stretches and not tries)
        is_likely = is_legible and not total(model.comm, needs.too_coarse)
        is_likely &= excess < (_TRUSTED if stretches else _LIKELY)
        self.tries = None if is_likely and not anew else tries + 1
        if excess > _TRUSTED:
            control.planned_until = (needs.time + control.planned_until) / 2
        return needs.marks(tolerance, dofs, room, anew)

    def _add_initial(
        self, needs: Needs, control: Control, estimator: StepEstimator, state: State
    ) -> bool:
        """Whether it is resolved well enough to look ahead from. If not, only that counts."""
        model, tolerance = self._model, control.tolerances[0]
        volumes = model.on(state.grid, state.time).given[0].snapshot.volumes
        sizes = np.maximum(control.sizes.present, control.sizes.noise)
        indicator = sum(
            each.l2.quick_indicator(volumes / estimator.volume, u.values / (size or 1))
            for each, u, size in zip(self._estimators, state.fields[RICHER], sizes, strict=True)
        )
        allowed = tolerance if self._span.start in self._span.outputs else max(tolerance, _LEGIBLE)
        needs.add("start", np.asarray(indicator * (tolerance / allowed) ** 2), 1)
        needs.too_coarse |= self._transfer.too_coarse
        return needs.excess(tolerance) <= 1 and not total(model.comm, needs.too_coarse)

    def _look_ahead(
        self,
        needs: Needs,
        control: Control,
        integrator: Integrator,
        estimator: StepEstimator,
        state: State,
    ) -> None:
        pace = control.pace.copy()
        state = state.only(RICHER, *[U] * self._scheme.equations.minimises)
        counted, last, sizes = 0, math.inf, control.sizes
        # In the wake of a jump, a layer is thinner the sooner one looks; the window's mean counts.
        window = self._schedule.window_of(needs.time)
        is_wake = not window or any(np.greater(sizes.forecast[window], np.multiply(2, sizes.peaks)))
        while (time := state.time) is not None and time < self._span.end:
            if counted >= (
                _MOST_AHEAD if is_wake and self._schedule.window_of(time) == window else _AHEAD
            ):
                break
            try:
                reached = integrator.step(
                    state,
                    pace,
                    _ROUGH * control.tolerances[1],
                    self._sizing.scales(sizes, time, pace),
                    self._span.step,
                )
            except RunError:  # The true steps will find out why.
                break
            estimates = estimator(reached.state, integrator.discrete.at(reached.data_time))
            sizes = self._sizing.including(sizes, reached.state)
            self.add_step(needs, estimator, state, reached, estimates, sizes, pace)
            needs.add_shapes(reached.state)
            counted += reached.length < _SETTLING * last
            state, last = reached.state, reached.length
        control.planned_until = max(state.time or 0.0, math.nextafter(needs.time, math.inf))
