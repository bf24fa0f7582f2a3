"""What a pass has shown of a goal in time, and what the next one must do."""

from collections.abc import Callable

from hpc_asfem.adapt.conclusions import SHORTER_STEPS
from hpc_asfem.adapt.search import Pass, Search
from hpc_asfem.adapt.stopping import needed_dofs
from hpc_asfem.estimators import goal_errors
from hpc_asfem.estimators.accounts import GoalErrors
from hpc_asfem.estimators.calibration import WEIGHT_OF_PREVIOUS
from hpc_asfem.estimators.dual import roughness
from hpc_asfem.estimators.goal_errors import GoalOnMesh, goal_rate
from hpc_asfem.model.model import Model
from hpc_asfem.settings import LEAST_GROWTH, Adapt

# The errors in space and in time get these shares of the aim. Steps are the cheaper to improve, as
# their error falls with the fourth power of their cost.
_SPACE_SHARE, _TIME_SHARE = 0.65, 0.25
# The next pass multiplies the error in time by the first if only a check is missing, which needs a
# clear change, and otherwise by the second at the most.
_TO_CHECK, _LEAST_REDUCTION = 0.3, 0.7
# A pass of more steps than this takes hours, and holds a number for each.
_MOST_STEPS = 10**6
# A goal below this share of what u's largest value could make of it is rounding.
_ROUNDING = 1e-12


def goal_accuracy(model: Model, adapt: Adapt) -> float:
    """The relative error that the search aims at, or zero if it has only `adapt.tolerance`."""
    assert model.problem.goal is not None
    return model.problem.goal.accuracy or (0 if adapt.tolerance else model.accuracy)


class PassJudge:
    """Reads the figures of a search's passes, and plans the next. It communicates nothing."""

    def __init__(self, model: Model, adapt: Adapt, search: Search) -> None:
        self._model, self._adapt, self.search = model, adapt, search
        self._is_step_fixed = bool(model.span and model.span.step)
        self._accuracy = goal_accuracy(model, adapt)
        self._rate = goal_rate(model.method.p + 1, model.dim)

    def _meshes(self) -> list[GoalOnMesh]:
        """What each mesh has given in the last pass that was made on it."""
        by_dofs = {each.dofs: each for each in self.search.passes}
        return [GoalOnMesh(p.dofs, p.goal, p.space, p.sensitivities) for p in by_dofs.values()]

    def add_pass(self, dofs: int, errors: GoalErrors, reach: float, is_resolved: bool) -> None:
        """Note a pass that has gone forward. `reach` is the goal that u's largest value could give.

        The pass before shows this one's error in space, and covers that in time.
        """
        search, (goal, space, time, cut) = self.search, errors
        if search.passes:
            before = search.passes[-1]
            time = max(time, WEIGHT_OF_PREVIOUS * search.reduction * before.own_time)
            if dofs == before.dofs:
                space = before.space
            else:
                meshes = [*self._meshes(), GoalOnMesh(dofs, goal)]
                rough = roughness(self._model, search.products)
                space = goal_errors.corrected_error(self._model, meshes, space, rough)
        new = Pass(
            dofs=dofs,
            steps=len(search.times) - 1,
            goal=goal,
            goal_estimate=space + time + cut,
            space=space,
            time=time,
            own_time=errors.time,
            rounding=_ROUNDING * reach,
            resolved=is_resolved,
            accuracy=self._accuracy,
            aim=max(goal_errors.aim(self._accuracy, goal), self._adapt.tolerance),
        )
        search.passes.append(new)
        search.products = [0.0, 0.0]

    def needs_adjoint(self) -> bool:
        """A last pass needs it only for its sensitivities, or for the error of curved walls."""
        if self._model.binder.parameters or self._model.schemes[0].data.reach:
            return True
        return not self._is_met() and self._cure() is None

    def is_over(self, of_walls: float) -> bool:
        """Note what the adjoint has brought back, and say whether the search is over."""
        last = self.search.passes[-1]
        last.goal_estimate, last.walls = last.goal_estimate + of_walls, of_walls
        is_settled = not self._model.binder.parameters or self._add_sensitivities(last)
        is_met = self._is_met() and is_settled
        self.search.cure = None if is_met else self._cure()
        return is_met or self.search.cure is not None

    def _add_sensitivities(self, last: Pass) -> bool:
        """Note the sensitivities and their errors, and return whether they are settled."""
        model, search, names = self._model, self.search, self._model.binder.parameters.names
        last.sensitivities = dict(zip(names, search.slopes, strict=True))
        meshes, rough = self._meshes(), roughness(model, search.products)
        in_space = goal_errors.sensitivity_errors(model, meshes, search.defects, rough)
        by_whole_steps = zip(names, search.whole_slopes or search.slopes, strict=True)
        in_time = {name: abs(last.sensitivities[name] - whole) for name, whole in by_whole_steps}
        last.changes = errors = {name: in_space[name] + in_time[name] for name in names}
        accuracy = last.aim / abs(last.goal) if last.goal else self._accuracy or model.accuracy
        allowed = goal_errors.allowed_errors(model, meshes[-1], errors, accuracy)
        last.slopes_in_space, last.slopes_in_time = (
            max(own[name] / (allowed[name] + 1e-300) for name in names)
            for own in (in_space, in_time)
        )
        return all(errors[name] <= allowed[name] for name in names)

    def plan_next_pass(self, shorten: Callable[[float, float], None]) -> float | None:
        """`shorten` the steps if that is due, and give the growth of the mesh if that is."""
        search, last, most_dofs = self.search, self.search.passes[-1], self._adapt.max_dofs
        space, is_check = last.space + last.walls, last.goal_estimate <= last.aim
        gain = goal_errors.GROWTH**self._rate
        wanted = _TIME_SHARE * max(last.aim, space / gain)
        # The goal's errors do not show which steps the sensitivities need, so all are shortened.
        of_sensitivities = _TIME_SHARE * max(1, last.slopes_in_space / gain)
        of_each = min(of_sensitivities / (last.slopes_in_time + 1e-300), 1)
        shortens = (last.time > wanted or is_check or of_each < 1) and not self._is_step_fixed
        search.reduction = 1.0
        if shortens:
            reduction = min(wanted / (last.time + 1e-300), _LEAST_REDUCTION)
            shorten(_TO_CHECK if is_check else reduction, of_each)
        is_fine = space <= _SPACE_SHARE * last.aim and last.resolved and len(search.passes) > 1
        if (is_fine and shortens and not is_check) or last.dofs >= most_dofs:
            return None
        return min(goal_errors.GROWTH, LEAST_GROWTH * most_dofs / last.dofs)

    def _is_met(self) -> bool:
        last = self.search.passes[-1]
        return len(self.search.passes) > 1 and last.resolved and last.goal_estimate <= last.aim

    def _cure(self) -> str | None:
        """If no further pass would help, say what would. That is empty for a higher limit."""
        last, count, adapt = self.search.passes[-1], len(self.search.passes), self._adapt
        space, time, aim = last.space + last.walls, last.time, last.aim
        if count > 1 and last.resolved and abs(last.goal) + space + time < last.rounding:
            return "Beside u's own size that is rounding, so take it for zero"
        sensitivities_need_steps = last.slopes_in_time > max(1, last.slopes_in_space)
        if self._is_step_fixed and (time > max(aim, space) or sensitivities_need_steps):
            return SHORTER_STEPS
        if last.steps > _MOST_STEPS:
            return "It has taken a million steps, so ask for less"
        steps_help = space <= (1 - _TIME_SHARE) * aim and time > _TIME_SHARE * aim
        is_full = last.dofs >= adapt.max_dofs or adapt.is_out_of_reach(
            last.dofs, lambda: needed_dofs(self.search.trend(), aim, self._rate)
        )
        is_full &= self._is_step_fixed or not steps_help
        return "" if is_full or count >= adapt.max_levels else None
