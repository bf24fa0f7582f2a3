"""Goals and other integrals of u."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral, Regions, Terms
from hpc_asfem.assembly.spaces import Space
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.errors import InputError
from hpc_asfem.model.binding import choose
from hpc_asfem.model.checks import check_on_boundary
from hpc_asfem.model.data import Data
from hpc_asfem.model.expressions import replaced
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, Comm, total
from hpc_asfem.problem import Goal
from hpc_asfem.settings import check_choice, refuse_clashes

_KINDS = {"cell": "cell", "exterior_facet": "boundary"}
# The goal's quadrature is far more exact than the tolerances that a goal is usually given.
_RTOL = 1e-8
# The null rule counts polynomials below this degree as resolved.
# The goal's own rules are exact for them.
_ORDER = 7


class GoalQuadrature(NamedTuple):
    """These are a level's entities, subdivided where the goal's region or weight cuts them."""

    pieces: Regions
    error: float
    """The relative error that quadrature may have left."""
    divisor: float
    """The region's measure for a mean, or else 1."""
    time: float | None
    offset: float = 0.0
    """The part of the goal that does not depend on u."""


class BoundGoal:
    """A bound goal has an integrand for each kind of entity, in terms of the placeholder `u`."""

    def __init__(self, data: Data, key: str, goal: Goal) -> None:
        self.key, self.goal = key, goal
        self.u = data.binder.symbol(1)
        self.by_kind: dict[str, Any] = {}
        self.region: dict[str, Any] = {}
        losses = data.exchanges.losses
        if goal.well is not None:
            self._check_well(data, goal)
        if goal.well in losses:
            self.goal = replace(goal, well=None, mean=True)
            self._restrict(data, goal)
            for table in (self.by_kind, self.region):
                table["cell"] *= losses[goal.well]
        elif goal.at is not None or goal.well is not None:
            self.weight = data.binder.coefficient("goal.weight", goal.weight)
            if not data.binder.is_uniform(self.weight):
                raise InputError(
                    "goal.weight: at a point it is one number. Remove x, y, z and fields."
                )
        elif goal.functional is not None:
            self._split(data, goal.functional)
        else:
            self._restrict(data, goal)

    def _check_well(self, data: Data, goal: Goal) -> None:
        key, known = self.key, [*data.wells.observed, *data.exchanges.losses]
        if not known:
            raise InputError(f"{key}.well: no well or package takes water. Remove the key.")
        check_choice(f"{key}.well", goal.well, known)
        if goal.well in data.wells.names:
            if key != "goal":
                raise InputError(f"{key}.well: u in each [[well]] is reported anyway. Remove it.")
            placed = {"`on`": goal.on is not None, "`where`": goal.where is not None}
            refuse_clashes("goal.well: a [[well]]", placed)

    def _restrict(self, data: Data, goal: Goal) -> None:
        binder, key = data.binder, self.key
        kind = "cell" if goal.over == "cells" else "boundary"
        inside = binder.region(key, goal, binder.cell_tags if kind == "cell" else binder.facet_tags)
        weight = binder.coefficient(f"{key}.weight", goal.weight)
        if kind == "cell" and ufl.algorithms.analysis.extract_type(weight, ufl.FacetNormal):
            raise InputError(f'{key}.weight: cells have no normal. Set over = "boundary".')
        self.by_kind[kind] = choose(ufl.gt(inside, 0.5), weight, 0) * self.u
        self.region[kind] = inside

    def _split(self, data: Data, functional: Any) -> None:
        binder, domain = data.binder, data.problem.tagged_domain
        argument = ufl.TestFunction(self.u.ufl_function_space())
        form = functional if isinstance(functional, ufl.Form) else functional(argument)
        try:
            (argument,) = form.arguments()
            ufl.algorithms.compute_form_data(form)
        except (AttributeError, ValueError, ufl.algorithms.check_arities.ArityMismatch):
            raise InputError(
                "goal.functional: it must be a form that is linear in u, such as u * ufl.dx."
            ) from None
        for integral in form.integrals():
            kind = _KINDS.get(integral.integral_type())
            if kind is None:
                raise InputError("goal.functional: use only the measures dx and ds.")
            integrand = ufl.replace(integral.integrand(), {argument: self.u})
            integrand = binder.bound("goal.functional", integrand)
            if (tag := integral.subdomain_id()) != "everywhere":
                table = binder.cell_tags if kind == "cell" else binder.facet_tags
                own = domain.cell_tags if kind == "cell" else domain.facet_tags
                if integral.subdomain_data() is not None and integral.subdomain_data() is not own:
                    raise InputError(
                        "goal.functional: its measure has tags that the domain lacks. "
                        f"Pass them as Domain(mesh, {table.kind}_tags=...)."
                    )
                integrand *= binder.selection(table.kind, table.select("goal.functional", tag))
            self.by_kind[kind] = self.by_kind.get(kind, 0) + integrand


def bound_goals(data: Data) -> dict[str, BoundGoal]:
    """Bind one species' goal and integrals, and give them by their keys. Collective."""
    problem = data.problem
    for name, goal in problem.integrals.items():
        goal.check_as_integral(name)
    goals = {f"output.integral.{name}": goal for name, goal in problem.integrals.items()}
    goals |= {"goal": problem.goal} if problem.goal else {}
    return {key: BoundGoal(data, key, goal) for key, goal in goals.items()}


class GoalIntegrands:
    """These are the integrands of q with their quadrature. Every function here is collective."""

    def __init__(self, data: Data, snapshot: Snapshot, bound: BoundGoal, forms: Forms) -> None:
        goal, self._bound, self.data = bound.goal, bound, data
        self.key, self.u, self.is_flux = bound.key, bound.u, goal.flux
        self.by_kind = self._in_flow(forms)
        self._known = WeakKeyDictionary[Any, GoalQuadrature]()
        if goal.over == "boundary" and goal.on is not None:
            check_on_boundary(data, snapshot, f"{self.key}.on", goal.on)
        # A weight on u or on its gradient shows itself when u is one of these.
        probes = [data.binder.constant(1.0)]
        if goal.functional is not None:
            probes.extend(ufl.SpatialCoordinate(data.domain))

        def subdivider(kind: str, *further: Any) -> Subdivider:
            weights = [ufl.replace(bound.by_kind[kind], {self.u: probe}) for probe in probes]
            given = [*weights, bound.region.get(kind, 1), *further]
            watched = list(map(data.unknowns.typical, given))
            return Subdivider(data.comm, data.domain, kind, watched, _RTOL, _ORDER)

        self._of_weights = {kind: subdivider(kind) for kind in bound.by_kind}
        self._subdividers, offsets = self._of_weights, {}
        if self.is_flux:
            self.by_kind["boundary"], offsets["boundary"] = (
                ufl.replace(self.by_kind["boundary"], {self.u: part})
                for part in forms.outward_flux(self.u)
            )
            further = [data.value, data.flux] if data.flow else offsets.values()
            self._subdividers = {"boundary": subdivider("boundary", *further)}
        self.subdivided = [kind for kind, cut in self._subdividers.items() if cut.is_needed]

        def integral(table: dict[str, Any]) -> Integral:
            return self.compiled(lambda kind: [with_degree(table.get(kind, 0), _ORDER + 2)])

        self._measure, self._offset = integral(bound.region), integral(offsets)
        self._changes = data.binder.holds_time(bound.by_kind, offsets)
        #: Whether the integral is the same linear function of u at all times.
        self.is_fixed = not (
            self.is_flux
            or self._changes
            or data.binder.holds_time(data.weight)
            or data.unknowns.used_in(*self.by_kind.values())
        )

    def compiled(self, terms: Callable[..., Terms], *elements: Any) -> Integral:
        """Compile a form that is integrated over the pieces of a `GoalQuadrature`."""
        data = self.data
        return Integral(data.comm, data.domain, terms, elements, self.subdivided, data.weight)

    def of(self, u: Any, forms: Forms) -> dict[str, Any]:
        """Give the whole integrand on each kind of entity, for a solution u of these forms."""
        subject = {self.u: sum(forms.outward_flux(u)) if self.is_flux else u}
        return {kind: ufl.replace(each, subject) for kind, each in self._in_flow(forms).items()}

    def _in_flow(self, forms: Forms) -> dict[str, Any]:
        """Give the integrands with the weak form's b·n, which adds up to a computed outflow."""
        data = self.data
        weak = {ufl.dot(data.velocity, data.normal): forms.normal_flow} if data.flow else {}
        return {kind: replaced(each, weak) for kind, each in self._bound.by_kind.items()}

    def quadrature(self, snapshot: Snapshot) -> GoalQuadrature:
        found = self.pieces(snapshot)
        offset = total(self.data.comm, self._offset.local_sum(snapshot.cells, found.pieces))
        return found._replace(offset=offset / found.divisor)

    def pieces(self, snapshot: Snapshot) -> GoalQuadrature:
        """Give the goal's quadrature on a mesh, without its offset."""
        known = self._known.get(mesh := snapshot.grid.mesh)
        if known is None or (self._changes and known.time != snapshot.time):
            known = self._known[mesh] = self._subdivided(snapshot)
        return known

    def _subdivided(self, snapshot: Snapshot) -> GoalQuadrature:
        pieces = {kind: snapshot.subdivide(kind, cut) for kind, cut in self._subdividers.items()}
        measure = total(self.data.comm, self._measure.local_sum(snapshot.cells, pieces))
        if self._bound.region and measure == 0:
            raise InputError(f"{self.key}: its region is empty. Check `over`, `on` and `where`.")
        divisor = measure if self._bound.goal.mean else 1
        # A flux's boundary data are only as exact as the solution's, and may be mere rounding.
        error = max(each.unresolved for each in pieces.values())
        if self.is_flux:
            error = snapshot.subdivide("boundary", self._of_weights["boundary"]).unresolved
        return GoalQuadrature(pieces, error, divisor, snapshot.time)


class GoalFunctional:
    """The functional assembles the linear part of q on a test space."""

    def __init__(self, integrands: GoalIntegrands, element: Any) -> None:
        """Collective."""
        self.integrands = integrands

        def terms(kind: str, v: Any) -> Terms:
            integrand = replaced(integrands.by_kind.get(kind, 0), {integrands.u: v})
            return [with_degree(integrand, element.embedded_superdegree + _ORDER - 1)]

        self._integral, self._width = integrands.compiled(terms, element), element.dim
        self._by_cell = WeakKeyDictionary[Any, Array]()

    def by_cell(self, snapshot: Snapshot) -> Array:
        """Give the vector of q on each owned cell. Collective.

        It is kept if it can be, as cells in many pieces cost far more than a step in time.
        """
        grid = snapshot.grid
        if grid.mesh not in self._by_cell or not self.integrands.is_fixed:
            quadrature, sums = self.integrands.pieces(snapshot), np.zeros((grid.owned, self._width))
            for slots, vectors in self._integral.chunks(snapshot.cells, quadrature.pieces):
                np.add.at(sums, slots[:, 0] // (grid.dim + 1), vectors / quadrature.divisor)
            self._check([sums], grid.comm)
            self._by_cell[grid.mesh] = sums
        return self._by_cell[grid.mesh]

    def _check(self, parts: list[Array], comm: Comm) -> None:
        if total(comm, [np.count_nonzero(~np.isfinite(part)) for part in parts]):
            key = self.integrands.key
            raise InputError(f"{key}.weight: it is not finite everywhere. Check the expression.")

    def assemble(self, snapshot: Snapshot, space: Space, quadrature: GoalQuadrature) -> list[Array]:
        """Assemble the vector of q, and refuse a weight that is not finite. Collective."""
        chunks = self._integral.chunks(snapshot.cells, quadrature.pieces)
        vector = space.assemble(chunks, snapshot.grid.dim + 1)
        self._check(vector, snapshot.grid.comm)
        return [part / quadrature.divisor for part in vector]
