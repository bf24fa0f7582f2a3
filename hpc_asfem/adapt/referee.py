"""What a pass has shown of a goal in time, and what the next one must do. Only numbers."""

from typing import Any

from hpc_asfem.adapt import goal_checks
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.verdict import SHORTER_STEPS, dofs_for_goal, goal_rate
from hpc_asfem.estimators.accounts import GoalErrors
from hpc_asfem.estimators.dual import roughness
from hpc_asfem.estimators.goal import WEIGHT_OF_PREVIOUS
from hpc_asfem.model.model import Model
from hpc_asfem.settings import Adapt

_SPACE_SHARE, _TIME_SHARE = 0.65, 0.25  # Of the error that is allowed.
# What the error in time is multiplied by while only a check is missing, and else at the most.
_TO_CHECK, _LEAST_REDUCTION = 0.3, 0.7
_MOST_STEPS = 10**6
_ROUNDING = 1e-12
_LEAST_GROWTH = 1.1


class Referee:
    def __init__(self, model: Model, adapt: Adapt) -> None:
        assert model.problem.goal is not None
        assert model.span is not None
        self._adapt, self._is_step_fixed = adapt, bool(model.span.step)
        self._orders, self._parameters = (model.method.p, model.dim), model.binder.parameters
        self._is_curved = bool(model.schemes[0].data.reach)
        self._usual_accuracy = model.accuracy
        # Across a switch u⁺ converges no faster than u, which the adjoint need not show.
        self._has_switches = model.unknowns.has_switches
        #: Zero if only `adapt.tolerance` is asked for.
        self.accuracy = model.problem.goal.accuracy or (0 if adapt.tolerance else model.accuracy)

    def add_pass(
        self, search: Search, dofs: int, errors: GoalErrors, reach: float, is_resolved: bool
    ) -> None:
        """Once it has gone forward. `reach` is what u's largest value could make of the goal.

        The pass before shows its error in space, and covers that in time.
        """
        goal, space, time, cut = errors
        for before in search.passes[-1:]:
            by_mesh = {
                each["dofs"]: each | {"goal_estimate": each["space"]} for each in search.passes
            }
            if dofs in by_mesh:
                space = before["space"]
            else:
                meshes, rough = [*by_mesh.values(), {"dofs": dofs, "goal": goal}], search.products
                share = 1.0 if self._has_switches else roughness(rough)
                space = goal_checks.corrected_error(meshes, space, share, *self._orders)
            time = max(time, WEIGHT_OF_PREVIOUS * search.reduction * before["own_time"])
        figures: dict[str, Any] = {"dofs": dofs, "steps": len(search.times) - 1, "goal": goal}
        figures |= {"goal_estimate": space + time + cut, "space": space, "time": time}
        figures |= {"own_time": errors.time, "rounding": _ROUNDING * reach, "resolved": is_resolved}
        figures |= {"accuracy": self.accuracy, "sensitivities": {}, "changes": {}, "walls": 0.0}
        figures["aim"] = max(goal_checks.aim(self.accuracy, goal), self._adapt.tolerance)
        search.passes.append(figures)
        search.products = [0.0, 0.0]

    def needs_adjoint(self, search: Search) -> bool:
        return (
            bool(self._parameters)
            or self._is_curved
            or not (self._is_met(search) or self._cure(search) is not None)
        )

    def is_over(self, search: Search, of_walls: float) -> bool:
        """Once the adjoint has come back, with the error that curved walls cause.

        It notes that, the sensitivities, and any cure.
        """
        last = search.passes[-1]
        last |= {"goal_estimate": last["goal_estimate"] + of_walls, "walls": of_walls}
        is_settled = not self._parameters or self._add_sensitivities(search)
        is_met = self._is_met(search) and is_settled
        search.cure = None if is_met else self._cure(search)
        return is_met or search.cure is not None

    def _add_sensitivities(self, search: Search) -> bool:
        """Note them and their errors in the last pass. Gives whether they are settled."""
        last, names = search.passes[-1], self._parameters.names
        last["sensitivities"] = slopes = dict(zip(names, search.slopes, strict=True))
        meshes = list({each["dofs"]: each for each in search.passes}.values())
        in_space = goal_checks.slope_errors(
            meshes, search.defects, self._parameters, roughness(search.products), self._orders
        )
        wholes = zip(names, search.whole_slopes or search.slopes, strict=True)
        in_time = {name: abs(slopes[name] - whole) for name, whole in wholes}
        errors = {name: in_space[name] + in_time[name] for name in names}
        goal = last["goal"]
        accuracy = last["aim"] / abs(goal) if goal else self.accuracy or self._usual_accuracy
        allowed = goal_checks.allowed_errors(slopes, errors, self._parameters, goal, accuracy)
        last["changes"] = errors
        for key, own in (("slopes_in_space", in_space), ("slopes_in_time", in_time)):
            last[key] = max(own[name] / (allowed[name] + 1e-300) for name in names)
        return goal_checks.are_settled(errors, allowed)

    def plan(self, search: Search) -> float | None:
        """Shorten the steps where that is due. Gives the growth of the mesh, if that is."""
        last, (degree, dim), growth = search.passes[-1], self._orders, goal_checks.GROWTH
        space, time, aim = last["space"] + last["walls"], last["time"], last["aim"]
        is_check = last["goal_estimate"] <= aim
        gain = growth ** goal_rate(degree + 1, dim)
        wanted = _TIME_SHARE * max(aim, space / gain)
        # The goal's errors do not show which steps the sensitivities need, so all are shortened.
        of_slopes = _TIME_SHARE * max(1, last.get("slopes_in_space", 0) / gain)
        of_each = min(of_slopes / (last.get("slopes_in_time", 0) + 1e-300), 1)
        shortens = (time > wanted or is_check or of_each < 1) and not self._is_step_fixed
        search.reduction = 1.0
        if shortens:
            reduction = _TO_CHECK if is_check else min(wanted / (time + 1e-300), _LEAST_REDUCTION)
            search.shorten_steps(reduction, of_each)
        is_fine = space <= _SPACE_SHARE * aim and last["resolved"] and len(search.passes) > 1
        if (is_fine and shortens and not is_check) or last["dofs"] >= self._adapt.max_dofs:
            return None
        return float(min(growth, _LEAST_GROWTH * self._adapt.max_dofs / last["dofs"]))

    @staticmethod
    def _is_met(search: Search) -> bool:
        last = search.passes[-1]
        return len(search.passes) > 1 and last["resolved"] and last["goal_estimate"] <= last["aim"]

    def _cure(self, search: Search) -> str | None:
        """If no further pass would help, what would; empty if that is a higher limit."""
        last, count = search.passes[-1], len(search.passes)
        space, time, aim = last["space"] + last["walls"], last["time"], last["aim"]
        if count > 1 and last["resolved"] and abs(last["goal"]) + space + time < last["rounding"]:
            return "Beside u's own size that is rounding, so take it for zero"
        slopes_need_steps = last.get("slopes_in_time", 0) > max(1, last.get("slopes_in_space", 0))
        if self._is_step_fixed and (time > max(aim, space) or slopes_need_steps):
            return SHORTER_STEPS
        if last["steps"] > _MOST_STEPS:
            return "It has taken a million steps, so ask for less"
        steps_help = space <= (1 - _TIME_SHARE) * aim and time > _TIME_SHARE * aim
        is_full = last["dofs"] >= self._adapt.max_dofs or self._adapt.is_out_of_reach(
            last["dofs"], lambda: dofs_for_goal(search.passes, aim + 1e-300, *self._orders)
        )
        is_full &= self._is_step_fixed or not steps_help
        return "" if is_full or count >= self._adapt.max_levels else None
