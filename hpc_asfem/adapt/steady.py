"""The course of a steady run: a level on each mesh. Every function here is collective."""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_asfem.adapt import goal_checks
from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.degree import Outlook, is_worth_advice, most_unknowns
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.reporter import Reporter, relative_sum
from hpc_asfem.adapt.steady_goal import SteadyGoal
from hpc_asfem.adapt.verdict import (
    conclude,
    first_step,
    meets_its_aim,
    next_growth,
    remaining_growth,
    warn_of_divergence,
    why_finished,
)
from hpc_asfem.advance.growth import Growth, rightmost
from hpc_asfem.advance.steady import SteadySolver
from hpc_asfem.errors import RunError, warn
from hpc_asfem.estimators.baselines import Baselines
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import Solution, System
from hpc_asfem.parallel import Array, largest, total
from hpc_asfem.settings import Adapt
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import State, U

# How far u⁺ is solved. The error that is left depends on the partition, which marking must not.
_TO_STEER, _TO_REPORT = 1e-7, 1e-5
_ROUNDING = 1e-11
_NEUTRAL = 1e-4  # Of the bound on the rate of growth.


class SteadyCourse:
    """A `Course`."""

    def __init__(
        self,
        model: Model,
        adapt: Adapt,
        refiner: Refiner,
        clock: Clock,
        may_raise_degree: bool,
        rows: list[Mapping[str, Any]],
    ) -> None:
        """`rows` holds the figures of the levels so far, and this class appends to it."""
        self.degree, self._may_raise_degree = model.method.p, may_raise_degree
        self._model, self._adapt, self._refiner, self._clock = model, adapt, refiner, clock
        self.solver = SteadySolver(model)
        self._reporter = Reporter(self.solver.richer, clock)
        self._estimators, self._rows = self._reporter.estimators, rows
        self._growth = Growth(self.solver.equations) if model.is_coupled else None
        self._baselines, self._goal = Baselines(model, adapt), None
        if model.problem.goal is not None:
            self._goal = SteadyGoal(self.solver, self._reporter, adapt.strategy == "goal", rows)
        for index, system in enumerate(model.on(model.given, None).at(None)):
            with model.speaking_of(index):
                self._estimators[index].bounds.check_boundary(system)

    def start(self) -> State:
        return State(self._model.given, None, self._model.names)

    def resume(self, level: Level, again: bool) -> Generator[Level, None, State | Marks | None]:
        model, state = self._model, level.state
        self._rows[:] = level.history[:-1]
        model.set_typical([each.values for each in state.fields[U]])
        systems = model.on(state.grid, None).at(None)
        estimates = [
            Estimate(part.squares, part.marking, estimator.too_coarse(system), part.carried_over())
            for part, estimator, system in zip(level.parts, self._estimators, systems, strict=True)
        ]
        if self._goal and self._goal.gradient:
            with self._clock.phase("estimate"):
                self._add_l2(state, estimates, steers=self._adapt.strategy == "l2")
        level, marks = self._judged(state, systems, estimates, {}, None)
        if again and level.finished:
            yield level
        return marks

    def advance(self, state: State) -> Generator[Level, None, State | Marks | None]:
        clock = self._clock
        with clock.phase("assemble"):
            operator = self.solver.operator(state)
            operator.assemble(None)
        with clock.phase("solve"):
            solved = self.solver(operator, state)
        solutions, systems = solved.solutions, operator.discrete.at(None)
        del operator
        with clock.phase("estimate"):
            state = self._state_of(solutions)
            estimates = [
                e.energy(solutions[i], state.of(i)) for i, e in enumerate(self._estimators)
            ]
            if self._goal:
                estimates[0].figures |= self._goal.figures(state, solutions)
            if self._goal and self._goal.needs_richer:
                self._add_l2(state, estimates, self._adapt.strategy == "l2", solutions[0])
        with clock.phase("errors"):
            for index, (estimator, estimate) in enumerate(
                zip(self._estimators, estimates, strict=True)
            ):
                estimate.figures |= estimator.exact_errors(solutions[index].system, state.of(index))
        shared = {"level": len(self._rows), **solved.counts}
        level, marks = self._judged(state, systems, estimates, shared, None)
        del solved, solutions
        self._reporter.add_costs(level)
        yield level
        return marks

    def _state_of(self, solutions: Sequence[Solution]) -> State:
        """Collect the solutions into a state, within any bounds that are given.

        The goal then becomes that of the bounded solution, unless it is a flux.
        """
        model, systems = self._model, [each.system for each in solutions]
        for index, system in enumerate(systems):
            with model.speaking_of(index):
                self._estimators[index].bounds.check_boundary(system)
        fields = {U: [Field(each.on_cells, each.system.degree) for each in solutions]}
        state = State(systems[0].grid, None, model.names, fields)
        state = within_given_bounds(model, state, systems)
        if not model.schemes[0].method.given_bounds:
            return state
        first, system, goal = solutions[0], systems[0], model.problem.goal
        if goal and not goal.flux and system.goal is not None and first.goal is not None:
            functional = model.schemes[0].on_trial_space(system, system.goal)
            values = system.nodes.owned_values(state.solution.values, system.degree)
            first.goal += total(model.comm, functional @ (values - first.u))
        return state

    def _add_l2(
        self, state: State, estimates: Sequence[Estimate], steers: bool, own: Solution | None = None
    ) -> None:
        """Solve for u⁺, and add the L² estimate and all else that needs it.

        `own` is the first species' solution, if it is at hand.
        """
        gradient, model = self._goal.gradient if self._goal else None, self._model
        rtol = _TO_STEER if steers or gradient else _TO_REPORT
        richer = self.solver.solve_richer(state, rtol, gradient)
        systems = model.on(state.grid, None).at(None)
        for index, (estimator, estimate) in enumerate(
            zip(self._estimators, estimates, strict=True)
        ):
            part, system = state.of(index), richer[index].system
            baseline = self._baselines.steady(index, systems, part.solution)
            estimate.l2 = l2 = estimator.measure(part, richer[index], baseline)
            estimate.pollution = l2.pollution
            estimate.richer = Field(richer[index].on_cells, system.degree)
            estimate.figures |= {"l2_estimate": l2.relative, "l2_norm": l2.norm}
            estimate.figures |= l2.from_baseline(l2.relative, model.accuracy)
            bounds = model.bounds.kept(systems)[index]
            if bounds and not total(model.comm, estimate.too_coarse):
                with model.speaking_of(index):
                    estimator.bounds.check_solution(
                        bounds, system.snapshot, part.unbounded, l2.unbounded, self._adapt.accuracy
                    )
        if self._goal:
            self._goal.estimate(state, estimates, richer, own)

    def _judged(
        self,
        state: State,
        systems: Sequence[System],
        estimates: Sequence[Estimate],
        shared: dict[str, Any],
        places: Field | None,
    ) -> tuple[Level, State | Marks | None]:
        """The level, and unless it is the last, what comes next."""
        adapt, model = self._adapt, self._model

        def report(with_l2: object) -> Level:
            if with_l2 and estimates[0].l2 is None:
                with self._clock.phase("l2"):
                    self._add_l2(state, estimates, steers=adapt.strategy == "l2")
            with self._clock.phase("estimate"):
                return self._reporter.level(state, systems, estimates, **shared)

        level = report(adapt.accuracy or adapt.strategy == "l2")
        size = math.sqrt(model.schemes[0].survey.sigma(0.1) * level.volume) * max(
            -level.u_min, level.u_max
        )
        if is_zero := level.estimate <= _ROUNDING * size:
            level = report(True)
        frozen = model.frozen(systems, state.fields[U])
        if (reason := why_finished(adapt, level, is_zero, self._rows)) is None:
            self._rows.append(level.row())
            return level, self._marks(level, frozen, estimates, places)
        with self._clock.phase("estimate"):
            self._check_last(state, frozen)
        try:
            level = report(True)
        except RunError as error:
            if model.is_coupled:  # If u⁺ has no solution, that on this mesh is likely to be false.
                raise
            warn(f"the solution is there, but its L2 error could not be estimated: {error}")
            level = report(False)
        level.finished = reason
        conclude(adapt, level, [*self._rows, level.row()], model.method.p)
        warn_of_divergence(model, adapt, level)
        surplus = [each.l2.surplus for each in estimates if each.l2]
        self._refiner.conclude(level, relative_sum(level, surplus) if surplus else None)
        is_chosen = self._may_raise_degree or adapt.strategy not in ("l2", "energy")
        if surplus and not is_chosen and is_worth_advice(model, level.cells, 1):
            self._outlook(level, estimates).advise(model.given.cell_map.size_global)
        return level, None

    def _marks(
        self,
        level: Level,
        systems: Sequence[System],
        estimates: Sequence[Estimate],
        places: Field | None,
    ) -> State | Marks:
        adapt, model, state = self._adapt, self._model, level.state

        def of_species(index: int) -> Array:
            """From u⁺ if the strategy pays for it."""
            l2, estimate, system = self._estimators[index].l2, estimates[index], systems[index]
            if adapt.strategy != "l2" or estimate.l2 is None:
                return l2.rough_indicator(system, state.of(index).solution.values)
            if model.is_coupled and self.solver.equations.minimises:
                return l2.by_residual(system.snapshot, estimate.l2.surplus, estimate.squares)
            return estimate.l2.surplus

        carried, orders = state.only(U), (model.method.p, model.dim)
        growth = next_growth(adapt, self._rows, *orders)
        if growth and level.goal_aim:
            growth = goal_checks.GROWTH
        marks = Marks(
            carried,
            level.dofs,
            level.marking,
            lambda: relative_sum(level, list(map(of_species, range(len(estimates))))),
            np.any([each.too_coarse for each in estimates], axis=0),
            growth,
            [[part.state.solution] for part in level.parts],
            only_features_remain=bool(level.coarse_cells and meets_its_aim(adapt, level)),
            remaining=remaining_growth(adapt, self._rows, *orders),
        )
        may_raise_degree = self._may_raise_degree and adapt.strategy == "l2" and adapt.accuracy
        if not may_raise_degree or level.coarse_cells:
            return marks
        outlook = self._outlook(level, estimates)
        self.degree = outlook.best_degree(most_unknowns(adapt, model))
        if self.degree == level.degree:
            return marks
        if (growth := outlook.growth(self.degree)) == 1:
            return carried
        squares, marks = outlook.squares_at(self.degree), replace(marks, remaining=growth)
        dofs = level.dofs * (self.degree / model.method.p) ** model.dim
        return replace(
            marks, dofs=round(dofs), l2_indicator=lambda: squares, growth=first_step(growth)
        )

    def _outlook(self, level: Level, estimates: Sequence[Estimate]) -> Outlook:
        known = [each.l2 for each in estimates if each.l2]
        return Outlook(
            level.state.grid,
            self._model.method.p,
            relative_sum(level, [each.surplus for each in known]),
            relative_sum(level, [each.beyond for each in known]),
            (level.error or 0) / (self._adapt.accuracy or 1),
        )

    def _check_last(self, state: State, systems: Sequence[System]) -> None:
        """Warn of a coefficient that has turned negative, and of a solution that is unstable."""
        model = self._model
        for index, (estimator, system) in enumerate(zip(self._estimators, systems, strict=True)):
            with model.speaking_of(index):
                estimator.signs.check(system.snapshot)
        for group, bounds in self._growth.bounds(systems).items() if self._growth else ():
            if (bound := largest(model.comm, bounds)) > 0:
                operator = self.solver.operator(state)
                u = operator.owned(state.fields[U])
                rate, error = rightmost(operator, group, u, None, bounds, _NEUTRAL * bound)
                if rate.real > max(error, _NEUTRAL * bound):
                    warn(
                        f"the steady solution is unstable: a disturbance of "
                        f"{model.names[group[0]]} grows at the rate {rate.real:.3g}, so it would "
                        "not be observed if all capacities are 1. Try another equation.guess, or "
                        "run in [time] to see where it goes."
                    )
