"""The flow as a head of degree p for u, and of degree p + 1 for u⁺. Collective throughout.

The transport's test functions are the head's, so its mass is kept as well as the head is solved.
A velocity that is given is corrected by the same solve, until it has the water of the wells.
"""

import copy
import re
import warnings
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Terms
from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.errors import InputError, ProblemWarning, reworded, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.probes import locate
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.linalg.transport import Regime
from hpc_asfem.model.binding import Binder, is_zero, zero_if_nan
from hpc_asfem.model.data import Data
from hpc_asfem.model.discretisation import Discretisation, Energy, Posed
from hpc_asfem.model.events import time_factors
from hpc_asfem.model.forms import GalerkinForms, ratio
from hpc_asfem.model.snapshot import SolvedFlow
from hpc_asfem.model.start import Start
from hpc_asfem.model.system import Nodes, System, lagrange_space
from hpc_asfem.model.taps import Taps
from hpc_asfem.model.wells import Wells
from hpc_asfem.parallel import Array, largest, reduce_array, smallest, total
from hpc_asfem.problem import Boundary, Problem
from hpc_asfem.settings import Method, Solver

_KEPT = 8  # Flows of different times on one mesh.
_IMBALANCE = 1e-4  # Of all the water: so much of a closed flow is put down to quadrature.
_ROUNDING = 1e-16  # Of the largest speed's square.
_UNCARRIED = 0.01  # Of the wells' water.
_NAMES = {
    r"equation\.diffusion": "flow.conductivity",
    r"equation\.source": "flow.recharge",
    r"^equation: velocity, reaction and diffusion are all zero": "flow.conductivity: it is zero",
    r"^(boundary\[\d+\])\.value": r"\1.head",
    r"^(boundary\[\d+\])\.flux": r"\1.inflow",
    r"^boundary": "flow.boundary",
    "no boundary value and no reaction": "no head",
    "determines u": "determines the head",
}


class Darcy:
    """A `ComputedFlow`."""

    def __init__(self, problem: Problem, binder: Binder, degree: int) -> None:
        self._binder, self._degree, first = binder, degree, len(binder.timed)
        self.is_given = problem.flow is None
        self._problem = _as_diffusion(problem)
        with self._speaking():
            self._data = data = Data(self._problem, binder)
        self._given: Any = ufl.zero(binder.dim)
        self._length = np.ones(())
        if self.is_given:
            self._open_where_crossed(problem.velocity)
        elif problem.thickness is not None:
            data.source /= data.weight
        self.wells = Wells(binder, [replace(well, value=0) for well in problem.wells])
        self._check_data()
        #: Water for each unit of volume.
        self.recharge = data.source
        #: This is 1 on the parts of the boundary that water may cross.
        self.is_open = data.conditions.indicator(lambda entry: not entry.wall)
        self._factors = time_factors(binder, [datum for _, datum in binder.timed[first:]])
        self.is_timed = bool(self._factors)
        self._heads = [binder.symbol(degree), binder.symbol(degree + 1)]
        #: The velocities of u and of u⁺.
        self.velocities = [binder.symbol(p, (binder.dim,)) for p in (degree - 1, degree)]
        self._datum = np.zeros(())
        self._known: tuple[Any, dict[Any, SolvedFlow]] = (None, {})

    def _speaking(self) -> Any:
        """What is said of the head's equation gets the keys that the user wrote."""
        if self.is_given:
            return warnings.catch_warnings(action="ignore", category=ProblemWarning)
        return reworded(_renamed, unsaid="no unique solution")

    def _open_where_crossed(self, velocity: Any) -> None:
        data, binder = self._data, self._binder
        given = binder.vector("equation.velocity", velocity)
        self._given = given = ufl.as_vector([zero_if_nan(each) for each in given])
        across = (1 - data.is_wall) * ufl.dot(given, data.normal)
        data.flux = -across
        data.transfer = ratio(abs(across), ufl.sqrt(ufl.dot(given, given)))
        data.transfer /= binder.view(self._length)

    def _check_data(self) -> None:
        data, binder = self._data, self._binder
        given = [data.diffusion, data.source, data.value, data.flux, data.transfer, self._given]
        for datum in (*given, *self.wells.waters):
            binder.refuse_unknowns("equation.velocity" if self.is_given else "flow", datum)
            binder.parameters.refuse_in(datum, "it changes the flow, which has no adjoint")

    def compile(self, grid: Grid, time: float | None, accuracy: float) -> None:
        """Check the data on the given mesh."""
        data, binder, self._length[...] = self._data, self._binder, grid.diagonal()
        with self._speaking():
            posed = Posed(self._problem, data, {}, data.snapshot(grid, time))
            method = Method(name="cip", degree=self._degree)
            self._scheme = scheme = Discretisation(posed, method, Solver(), [data], accuracy, False)
        self._datum[...] = Start(data, 1, posed.given).mean
        richer = copy.copy(data)
        richer.diffusion = data.richer_diffusion
        self._solvers = [
            _Head(scheme, own, head, self._given, binder.view(self._datum))
            for own, head in zip((data, richer), self._heads, strict=True)
        ]
        if data.is_unfitted:
            self._energy = Energy(scheme, richer.diffusion)
        #: b·n on the boundary, as the weak form has it, for u and for u⁺.
        self.normal_flows = [each.normal_flow for each in self._solvers]
        corners, tensor = data.sample_points[: data.dim + 1].copy(), data.diffusion
        level = (
            (tensor[0, 0] + tensor[1, 1]) / 2 if len(tensor.ufl_shape) * data.dim > 2 else tensor
        )
        scalar = ufl.tr(level) if level.ufl_shape else level
        self._conductivity = point_kernel(data.comm, ufl.as_vector([scalar]), corners)
        ties = data.has_value + ratio(data.transfer * grid.diagonal(), data.largest_diffusion)
        numbers = scheme.numbers({"boundary": [binder.constant(1), ties]}, 2)
        sums = numbers.local_sums(posed.given.cells, scheme.regions(posed.given, None))
        area, tied = reduce_array(data.comm, sums)
        self._is_closed = not tied > 1e-9 * area
        self._may_warn = self.is_given
        self._made = scheme.numbers({"boundary": [data.transfer * self._heads[1]]}, 2)

    def on(self, grid: Grid, time: float | None) -> SolvedFlow:
        if self._known[0] is not grid.mesh:
            self._known = (grid.mesh, {})
        known, key = self._known[1], tuple(factor(time) for factor in self._factors)
        known[key] = known.pop(key) if key in known else self._solved(grid, time)
        if len(known) > _KEPT:
            del known[next(iter(known))]
        return known[key]

    def _solved(self, grid: Grid, time: float | None) -> SolvedFlow:
        data, (waters, _) = self._data, self.wells.at(time)
        snapshot = data.snapshot(grid, time)
        regions, grid = self._scheme.regions(snapshot, None), snapshot.grid
        conductivities = self._conductivity(snapshot.cells, grid.cell_slots())[..., 0]
        weights = [] if snapshot.weights is None else [snapshot.weights]
        taps = self.wells.locate(grid, [conductivities, *weights], data.reach)
        values = {symbol: snapshot.cells.data[symbol] for symbol in data.boundary_symbols}
        for solver, head, velocity in zip(self._solvers, self._heads, self.velocities, strict=True):
            space = lagrange_space(grid, solver.degree)
            system = System(snapshot, regions, solver.degree, space, space)
            pin = self._pin(grid) if self._is_closed else None
            values[head] = self._datum + solver.head(system, taps, waters, pin)
            values[velocity] = solver.velocity(system.including({head: values[head]}))
        heads = Field(values[self._heads[0]], self._degree)
        if self._is_closed:
            mean = total(grid.comm, snapshot.integrals(heads)) / total(grid.comm, snapshot.volumes)
            heads = heads._replace(values=heads.values - mean)
        if self._may_warn and waters.any():
            made = self._made.local_sums(snapshot.cells.including(values), regions)
            self._warn_if_uncarried(total(grid.comm, made), waters)
        own, richer = (values[velocity][: grid.owned] for velocity in self.velocities)
        doubts, shifts = self._errors(
            grid, snapshot.volumes / conductivities.mean(axis=1), own, richer
        )
        if snapshot.softening is not None:
            energies = self._energy(snapshot, regions, values[self._heads[1]])
            doubts += snapshot.softening * energies / (total(grid.comm, energies) or 1)
        return SolvedFlow(values, taps, doubts, shifts, None if self.is_given else heads)

    @staticmethod
    def _pin(grid: Grid) -> Taps:
        """A vertex that does not depend on the ranks."""
        vertices = grid.vertices[: grid.owned].reshape(-1, 3)[:, : grid.dim]
        for axis in range(grid.dim):
            vertices = vertices[vertices[:, axis] == smallest(grid.comm, vertices[:, axis])]
        point = [smallest(grid.comm, each) for each in vertices.T]
        return Taps.at(locate(grid, np.array(point)))

    def _warn_if_uncarried(self, added: float, waters: Array) -> None:
        if abs(added) > _UNCARRIED * abs(waters).sum() and abs(added - waters.sum()) < abs(added):
            self._may_warn = False
            warn(
                f"equation.velocity does not carry the water of the wells: {abs(added):.3g} in "
                "unit time is missing. A flow between them and the open boundary is added to it. "
                "To choose that flow, add it to the velocity, or give [flow] in its place."
            )

    def _errors(
        self, grid: Grid, resistances: Array, own: Array, richer: Array
    ) -> tuple[Array, Array]:
        """A `SolvedFlow`'s doubts and shifts. A smooth answer has the square of b's relative error.

        The energy of a well is infinite, so it counts less and less towards one. A cell's own error
        acts for as far as the flow stays alike: that error to the power -1/p, in cells.
        """
        dim, degree = grid.dim, self._degree
        own, richer = (
            b.reshape(len(b), b.shape[1] // dim, dim).swapaxes(1, 2) for b in (own, richer)
        )
        change = richer - own @ simplex.interpolation(dim, degree - 1, degree)
        errors, sizes = (
            np.square(b @ simplex.mass_root(dim, degree)).sum(axis=(1, 2)) for b in (change, richer)
        )
        distances = self.wells.distances(grid.vertices[: grid.owned].mean(axis=1))
        weights = resistances * np.minimum(distances / grid.diagonal(), 1) ** (dim - 1)
        doubts = weights * errors / (total(grid.comm, weights * sizes) or 1)
        noise = _ROUNDING * largest(grid.comm, sizes) or 1
        return doubts, (errors / (errors + sizes + noise)) ** (1 - 0.5 / degree)


class _Head:
    """The solver for the head and the velocity of one degree."""

    def __init__(
        self, scheme: Discretisation, data: Data, head: Any, given: Any, datum: Any
    ) -> None:
        self._element = head.ufl_element()
        self.degree = degree = int(self._element.embedded_superdegree)
        forms = GalerkinForms(data, scheme.method, scheme.survey, self._element)
        forms.extra_degree, self._plan = scheme.forms.extra_degree, Regime(data.dim, True)
        self.normal_flow: Any = sum(forms.outward_flux(head))
        # The same rule in all forms, so that the velocity keeps what the head does.
        rules = {kind: 2 * degree + extra for kind, extra in forms.extra_degree.items()}
        rules["cell"] += 4 * (not is_zero(given))

        def ruled(kind: str, terms: Terms) -> Terms:
            return [with_degree(term, rules[kind]) for term, _ in terms]

        def load(kind: str, v: Any) -> Terms:
            terms = [(-term, 0) for term, _ in forms.operator(kind, v, datum)] * (kind != "cell")
            terms += [(ufl.dot(given, ufl.grad(v)), 0)] * (kind == "cell")
            return ruled(kind, [*terms, *forms.load(kind, v)])

        def moments(kind: str, v: Any) -> Terms:
            """Give the velocity's moments, with the lifting of Nitsche's symmetric term."""
            velocity = {
                "cell": given - data.diffusion * ufl.grad(head),
                "boundary": data.has_value * (head - data.value) * forms.conormal,
            }.get(kind)
            return [] if velocity is None else ruled(kind, [(ufl.dot(velocity, v), 0)])

        def integral(terms: Any, *elements: Any) -> Any:
            return scheme.integral(terms, elements, subdivided=True)

        element, lower = self._element, simplex.lagrange(data.dim, degree - 1)
        self._matrix = integral(lambda k, v, u: ruled(k, forms.operator(k, v, u)), element, element)
        self._load = integral(load, element)
        self._moments = [
            integral(lambda k, v, axis=axis: moments(k, v * ufl.as_vector(axis)), lower)
            for axis in np.eye(data.dim, dtype=int).tolist()
        ]
        self._mass = integral(lambda k, v, u: ruled(k, [(u * v, 0)] * (k == "cell")), lower, lower)
        self._width = lower.dim

    def head(self, system: System, taps: Taps, waters: Array, pin: Taps | None) -> Array:
        """Solve for the head less its datum, by cell.

        The head of a closed flow is zero at the `pin`.
        """
        grid, cells, space = system.grid, system.snapshot.cells, system.trial
        chunks = [*self._load.chunks(cells, system.regions), *taps.vectors(self._element, waters)]
        (load,) = space.assemble(chunks, grid.dim + 1)
        if total(grid.comm, ~np.isfinite(load)):
            raise InputError("flow: a head, an inflow or the recharge is not finite. Check them.")
        matrix = BlockMatrix(Patterns(grid), space, space, across_facets=False)
        matrix.add(self._matrix.chunks(cells, system.regions))
        if pin:
            _check_balance(grid, load, waters)
            strength = np.array([largest(grid.comm, matrix.values[0, 0])])
            matrix.add(pin.matrices(self._element, self._element, strength))
        nodes = Nodes(system.snapshot, self.degree, space.blocks[0])
        with closing(SquareSolver(grid.comm, matrix.release()[0, 0], self._plan, nodes)) as solver:
            return space.on_cells([solver.solve(load, None)])

    def velocity(self, system: System) -> Array:
        """Project the velocity onto the degree of the head's gradient."""
        grid, width = system.grid, self._width

        def by_cell(integral: Any, *shape: int) -> Array:
            sums = np.zeros((grid.owned, *shape))
            for slots, tensors in integral.chunks(system.snapshot.cells, system.regions):
                np.add.at(sums, slots[:, 0] // (grid.dim + 1), tensors.reshape(-1, *shape))
            return sums

        moments = np.stack([by_cell(each, width) for each in self._moments], axis=2)
        values = np.linalg.solve(by_cell(self._mass, width, width), moments)
        return grid.with_ghosts(values.reshape(grid.owned, width * grid.dim))


def _check_balance(grid: Grid, load: Array, waters: Array) -> None:
    net, gross = reduce_array(grid.comm, [load.sum(), abs(load).sum()])
    if abs(net) > _IMBALANCE * max(gross, abs(waters).sum()):
        more = "enters than leaves" if net > 0 else "leaves than enters"
        raise InputError(
            f"flow: {abs(net):.6g} more water {more} in unit time, and no boundary takes up the "
            "difference. Make the wells, the recharge and the inflows add up to zero, or give a "
            "[[flow.boundary]] a `head`."
        )


def _as_diffusion(problem: Problem) -> Problem:
    """The equation of the head."""
    shape = replace(Problem(problem.domain), thickness=problem.thickness)
    shape = replace(shape, axisymmetric=problem.axisymmetric, curves=problem.curves)
    if (flow := problem.flow) is None:
        opened = Boundary(transfer=1, ambient=0)
        entries = [
            replace(Boundary(wall=True) if each.wall else opened, on=each.on, where=each.where)
            for each in problem.boundary
        ]
        return replace(shape, diffusion=1, boundary=[*entries, opened])
    entries = [
        Boundary(
            value=e.head,
            flux=e.inflow,
            transfer=e.transfer,
            ambient=e.ambient,
            on=e.on,
            where=e.where,
        )
        for e in flow.boundary
    ]
    return replace(shape, diffusion=flow.conductivity, source=flow.recharge, boundary=entries)


def _renamed(text: str) -> str:
    for pattern, name in _NAMES.items():
        text = re.sub(pattern, name, text)
    return text
