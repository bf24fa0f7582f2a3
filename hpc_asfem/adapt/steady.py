"""The loop of a steady run: solve, estimate, mark and refine. Every function here is collective."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_asfem.adapt import conclusions, stopping
from hpc_asfem.adapt.degree import Outlook, most_unknowns
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.adapt.reporter import relative_sum
from hpc_asfem.advance.implicit import Counts
from hpc_asfem.errors import RunError, warn
from hpc_asfem.estimators import goal_errors
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.figures import Row
from hpc_asfem.estimators.steady import SteadyResult
from hpc_asfem.state.state import State, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

# An estimate below this share of the norm of u is what the solves leave of an exact solution.
_ROUNDING = 1e-11


def steady_levels(run: "Run", resumed: Level | None) -> Iterator[Level]:
    """Yield a level for each mesh, until one meets a stopping rule."""
    state = State(run.model.given, None, run.model.names)
    rows = list(resumed.history[:-1]) if resumed else []
    number = resumed.level if resumed else 0
    while True:
        # Solve for u on this mesh, and estimate its error in the method's own norm.
        result = _restored(run, resumed) if resumed else _solved(run, state, rows)
        # Solve for u⁺ if this level needs it, and ask the stopping rules.
        level = _judged(run, result, number, rows)
        if resumed:
            level.cost = resumed.cost
        else:
            run.reporter.add_costs(level.cost)
        if level.finished or not resumed:
            yield level
        if level.finished:
            return
        # Choose the degree and the cells to refine, and carry u to the new mesh as the next guess.
        rows.append(level.row())
        state = _next_state(run, result, level, rows)
        number, resumed = number + 1, None
        del result, level  # The next solve needs their memory.


def _solved(run: "Run", state: State, rows: Sequence[Row]) -> SteadyResult:
    if run.model.is_coupled and U in state.fields:
        run.model.set_typical([each.values for each in state.fields[U]])
    with run.clock.phase("assemble"):
        operator = run.solver.operator(state)
        operator.assemble()
    with run.clock.phase("solve"):
        solutions, counts = run.solver.solve(operator, state)
    del operator
    with run.clock.phase("estimate"):
        result = run.estimator(solutions, counts, rows)
    with run.clock.phase("errors"):
        for index, estimator in enumerate(run.reporter.estimators):
            own = result.state.of(index)
            estimator.add_exact_errors(result.estimates[index], result.systems[index], own)
    return result


def _restored(run: "Run", level: Level) -> SteadyResult:
    """Take the result from a stored level, so that the present settings can judge it anew."""
    run.model.set_typical([each.values for each in level.state.fields[U]])
    systems = run.model.on(level.state.grid, None).given
    systems = run.model.frozen(systems, level.state.fields[U])
    estimates = run.reporter.restored(level, systems)
    return SteadyResult(level.state, systems, estimates, Counts(), goal=level.goal_result)


def _judged(run: "Run", result: SteadyResult, number: int, rows: Sequence[Row]) -> Level:
    """Build the level of a result. The last one of a run gets u⁺, and the run's warnings."""

    def report(with_enriched: bool) -> Level:
        if with_enriched and not result.enriched:
            with run.clock.phase("l2"):
                run.estimator.add_enriched(result, rows)
        with run.clock.phase("estimate"):
            state, systems, estimates = result.with_enriched, result.systems, result.estimates
            return run.reporter.level(number, state, systems, estimates, result.goal, result.counts)

    level = report(run.estimator.needs_enriched(result))
    norm = math.sqrt(run.model.schemes[0].survey.sigma(0.1) * level.volume)
    is_zero = level.estimate <= _ROUNDING * norm * max(-level.u_min, level.u_max)
    if is_zero:  # Only u⁺ can tell an exact solution from one whose error the bubbles do not see.
        level = report(True)
    if (reason := stopping.why_finished(run.adapt, level, is_zero, rows)) is None:
        return level
    with run.clock.phase("estimate"):
        run.estimator.check_last(result)
    try:
        level = report(True)
    except RunError as error:
        if run.model.is_coupled:  # If u⁺ has no solution, that on this mesh is likely to be false.
            raise
        warn(f"the solution is there, but its L2 error could not be estimated: {error}")
    level.outcome.finished = reason
    _conclude(run, result, level, rows)
    return level


def _conclude(run: "Run", result: SteadyResult, level: Level, rows: Sequence[Row]) -> None:
    """Warn of all that is doubtful in the last level, and say what would have been faster."""
    model, adapt = run.model, run.adapt
    conclusions.conclude_steady(adapt, level, [*rows, level.row()])
    conclusions.warn_of_divergence(model, adapt, level)
    outlook = _outlook(run, level, result.estimates) if result.enriched else None
    run.refiner.conclude(level, outlook.squares if outlook else None)
    is_chosen = run.may_raise_degree or adapt.strategy not in ("l2", "energy")
    if outlook and not is_chosen:
        outlook.advise(model, 1)


def _next_state(run: "Run", result: SteadyResult, level: Level, rows: Sequence[Row]) -> State:
    """Refine the mesh, raise the degree, or both, whichever ends the run soonest."""
    adapt, degree, dim = run.adapt, run.model.method.p, run.model.dim
    growth = stopping.next_growth(adapt, rows, dim)
    marks = Marks(
        level.state.only(U),
        level.dofs,
        level.cell_data.marking,
        lambda: relative_sum(level.parts, list(run.estimator.l2_indicators(result))),
        np.any([each.too_coarse for each in result.estimates], axis=0),
        goal_errors.GROWTH if growth and level.goal_aim else growth,
        [[part.state.solution] for part in level.parts],
        only_features_remain=bool(level.coarse_cells and stopping.meets_its_aim(adapt, level)),
        remaining=stopping.remaining_growth(adapt, rows, dim),
    )
    if (
        run.may_raise_degree
        and adapt.strategy == "l2"
        and adapt.accuracy
        and not level.coarse_cells
    ):
        outlook = _outlook(run, level, result.estimates)
        if (best := outlook.best_degree(most_unknowns(adapt, run.model))) > degree:
            run.set_degree(best)
            if (growth := outlook.growth(best)) == 1:
                return marks.state
            squares = outlook.squares_at(best)
            marks = replace(
                marks,
                dofs=round(level.dofs * (best / degree) ** dim),
                l2_indicator=lambda: squares,
                growth=stopping.first_step(growth),
                remaining=growth,
            )
    return run.refined(marks)


def _outlook(run: "Run", level: Level, estimates: Sequence[Estimate]) -> Outlook:
    known = [each.l2 for each in estimates if each.l2]
    squares = relative_sum(level.parts, [each.surplus for each in known])
    enriched = relative_sum(level.parts, [each.beyond for each in known])
    excess = (level.errors.relative or 0) / (run.adapt.accuracy or 1)
    return Outlook(level.state.grid, level.degree, squares, enriched, excess)
