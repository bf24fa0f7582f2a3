"""The steady loop for nonlinear terms and species. Every function here is collective."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, state_field
from hpc_asfem.adapt.loop import Run
from hpc_asfem.adapt.recorder import Recorder
from hpc_asfem.adapt.species import summarise, together
from hpc_asfem.adapt.verdict import Rows
from hpc_asfem.coupling import newton
from hpc_asfem.coupling.equations import Equations
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.coupling.signs import Signs
from hpc_asfem.coupling.solver import Solver as CoupledSolver
from hpc_asfem.errors import RunError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Problem
from hpc_asfem.remeshing.sampling import Sampler
from hpc_asfem.settings import Adapt, Method, Solver, refuse_clashes

_RTOL, _RICHER_RTOL = 1e-9, 1e-7  # Of the residual of the guess.
_AIM = newton.Aim(share=1e-3, contraction=1e-2, continues=True)
_RICHER_AIM = newton.Aim(share=1e-2, contraction=0.1, continues=True)


def needs_the_minimiser(problem: Problem, method: Method) -> dict[str, object]:
    """The settings that only the minimiser of one linear, steady equation has."""
    return {
        "[goal]; report it as an [[output.integral]]": problem.goal,
        'method.name = "dg"': method.name == "dg",
        f'method.norm = "{method.norm}"': not method.is_guarded,
        "method.saturation": method.saturation,
    }


def _solved(
    solver: CoupledSolver, guess: list[Array], rtol: float, aim: newton.Aim, which: str
) -> Array:
    try:
        return solver.solve(np.array(guess), rtol, aim)
    except newton.NoSolution as error:
        raise RunError(
            f"the run found no solution{which}. {error} There may be none, as when a source runs "
            "away. If there is one, try equation.guess or a finer mesh."
        ) from None


class CoupledRun(Run):
    """A level is solved by Newton's method, from the level before. Its systems are a list."""

    def _compile(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        clashes = needs_the_minimiser(problem, method)
        clashes["adapt.tolerance; give adapt.accuracy"] = problem.species and adapt.tolerance
        feature = "species: a run with them" if problem.species else "equation: a nonlinear term"
        refuse_clashes(feature, clashes)
        self._mixture = mixture = Mixture(problem, method, solver)
        self.schemes, self.scheme = (
            dict(zip(mixture.names, mixture.schemes, strict=True)),
            mixture.schemes[0],
        )
        self.adapt = adapt.resolved(method, self.scheme.data.dim)
        self._equations = Equations(mixture, is_richer=False)
        self._recorder = _Recorder(mixture, self.adapt, self.clock)

    def _system_of(self, level: Level) -> list[System]:
        values = [each.state.unbounded.values for each in level.parts]
        self._mixture.note_sizes(values)
        return self._mixture.frozen(self._mixture.systems(level.state.grid), values)

    def _solve(self, grid: Grid) -> list[Solution]:
        mixture, names = self._mixture, list(map(state_field, self._mixture.names))
        self._require_unique()
        with self.clock.phase("assemble"):
            fields = [grid.fields[name] for name in names if name in grid.fields]
            mixture.note_sizes([field.values for field in fields] or [np.zeros(0)] * len(names))
            systems = mixture.systems(grid)
            guess = [systems[0].nodes.owned_values(*field[:2]) for field in fields]
            guess = guess or [
                s.guess(system) for s, system in zip(mixture.starts, systems, strict=True)
            ]
        with self.clock.phase("solve"), closing(CoupledSolver(self._equations, systems)) as solver:
            u = _solved(solver, guess, _RTOL, _AIM, "")
        systems = mixture.frozen(systems, [systems[0].trial.on_cells([values]) for values in u])
        counts = (solver.iterations, solver.inner_iterations)
        return [
            Solution(system, values, *counts, newton_steps=solver.newton_steps)
            for system, values in zip(systems, u, strict=True)
        ]

    def _estimate(self, solutions: list[Solution], index: int) -> tuple[Level, list[System]]:
        return self._recorder.level(index, solutions, self._rows), [
            each.system for each in solutions
        ]

    def _add_last_l2(self, level: Level, systems: list[System]) -> None:
        """If u⁺ has no solution, that on this mesh is likely to be false."""
        self._recorder.add_l2(level, systems, steers=False)

    def _refine(self, level: Level, plan: Array) -> Grid:
        grid, old = super()._refine(level, plan), level.state.grid
        if lost := [
            name for name in map(state_field, self._mixture.names) if name not in grid.fields
        ]:
            with self.clock.phase("refine"):
                sample = Sampler(old)
                grid = grid.with_fields(
                    {**grid.fields, **{n: sample(old.fields[n], grid) for n in lost}}
                )
        return grid


class _Recorder:
    """A `Recorder` for each species, and u⁺ for all together."""

    def __init__(self, mixture: Mixture, adapt: Adapt, clock: Clock) -> None:
        self._mixture, self._clock = mixture, clock
        self._richer = Equations(mixture, is_richer=True)
        self._signs = [Signs(scheme.data) for scheme in mixture.schemes]
        self._recorders = []
        for index, (problem, scheme) in enumerate(
            zip(mixture.problems, mixture.schemes, strict=True)
        ):
            with mixture.speaking_of(index):
                self._recorders.append(Recorder(problem, scheme, adapt, clock, is_alone=False))

    def level(self, index: int, solutions: Sequence[Solution], earlier: Rows) -> Level:
        levels = []
        for place, (recorder, solution) in enumerate(zip(self._recorders, solutions, strict=True)):
            with self._mixture.speaking_of(place):
                levels.append(recorder.level(index, solution, earlier))
        return together(levels)

    def _each(
        self, level: Level, systems: Sequence[System]
    ) -> list[tuple[Recorder, Level, System]]:
        return list(zip(self._recorders, level.parts, systems, strict=True))

    def inspect(self, level: Level, systems: Sequence[System]) -> None:
        for recorder, part, system in self._each(level, systems):
            recorder.inspect(part, system)
        summarise(level)

    def add_l2(self, level: Level, systems: Sequence[System], steers: bool) -> None:
        if level.surplus is not None:
            return
        with self._clock.phase("l2"), closing(CoupledSolver(self._richer, systems)) as solver:
            richer = solver.discrete.systems
            guess = [
                richer[0].nodes.owned_values(*part.state.unbounded[:2]) for part in level.parts
            ]
            doubt = " that holds at a higher degree too"
            better = _solved(solver, guess, _RICHER_RTOL, _RICHER_AIM, doubt)
            for place, (recorder, part, _) in enumerate(self._each(level, systems)):
                with self._mixture.speaking_of(place):
                    recorder.measure(part, Solution(richer[place], better[place], 0, 0))
        summarise(level)

    def l2_indicator(self, level: Level, systems: Sequence[System]) -> Array:
        """Relative to each species' own size."""
        each = self._each(level, systems)
        return np.asarray(
            sum(
                recorder.l2_indicator(part, system) * part.weight for recorder, part, system in each
            )
        )

    def add_last_figures(self, level: Level, systems: Sequence[System]) -> None:
        for place, (recorder, part, system) in enumerate(self._each(level, systems)):
            with self._mixture.speaking_of(place):
                self._signs[place].check(system.stage)
            recorder.add_last_figures(part, system)
            assert part.allowed_range is not None
            least, _ = self._mixture.unknowns.limits(part.state.name)
            part.allowed_range = (max(part.allowed_range[0], least), part.allowed_range[1])
        summarise(level)
