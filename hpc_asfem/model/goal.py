"""Goals and other integrals of u."""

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
from hpc_asfem.model.binding import choose, is_zero
from hpc_asfem.model.checks import check_on_boundary
from hpc_asfem.model.data import Data
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, total
from hpc_asfem.problem import Domain, Goal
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

    def __init__(self, data: Data, key: str, goal: Goal, domain: Domain) -> None:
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
            self.weight = self._weight_at_point(data, goal)
        elif goal.functional is not None:
            self._split(data, goal.functional, domain)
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

    @staticmethod
    def _weight_at_point(data: Data, goal: Goal) -> Any:
        weight = data.binder.coefficient("goal.weight", goal.weight, [()])
        if not data.binder.is_uniform(weight):
            raise InputError("goal.weight: at a point it is one number. Remove x, y, z and fields.")
        return weight

    def _restrict(self, data: Data, goal: Goal) -> None:
        binder, key = data.binder, self.key
        kind = "cell" if goal.over == "cells" else "boundary"
        inside = binder.condition(f"{key}.where", goal.where)
        if goal.on is not None:
            tags = binder.cell_tags if kind == "cell" else binder.facet_tags
            inside *= binder.selection(tags.kind, tags.select(f"{key}.on", goal.on))
        weight = binder.coefficient(f"{key}.weight", goal.weight, [()])
        if kind == "cell" and ufl.algorithms.analysis.extract_type(weight, ufl.FacetNormal):
            raise InputError(f'{key}.weight: cells have no normal. Set over = "boundary".')
        self.by_kind[kind] = choose(ufl.gt(inside, 0.5), weight, 0) * self.u
        self.region[kind] = inside

    def _split(self, data: Data, functional: Any, domain: Domain) -> None:
        binder = data.binder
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


class GoalIntegrands:
    """These are the integrands of q with their quadrature. Every function here is collective."""

    def __init__(
        self,
        data: Data,
        snapshot: Snapshot,
        bound: BoundGoal,
        forms: Forms,
    ) -> None:
        self.key, self.u, self._data = bound.key, bound.u, data
        self.by_kind = {kind: self._in_flow(each, forms) for kind, each in bound.by_kind.items()}
        self.is_flux = bound.goal.flux
        self._comm, self._goal = data.comm, bound.goal
        offsets = {}
        self._given, self._known = bound.by_kind, WeakKeyDictionary[Any, GoalQuadrature]()
        if bound.goal.over == "boundary" and bound.goal.on is not None:
            check_on_boundary(data, snapshot, f"{bound.key}.on", bound.goal.on)
        if bound.goal.flux:
            linear, rest = (
                ufl.replace(self.by_kind["boundary"], {self.u: f})
                for f in forms.outward_flux(self.u)
            )
            self.by_kind["boundary"], offsets["boundary"] = linear, rest
        # A weight on u or on its gradient shows itself when u is one of these.
        x = ufl.SpatialCoordinate(data.domain)
        probes = [data.binder.constant(1.0)]
        if bound.goal.functional is not None:
            probes.extend(x)
        self._subdividers, self._of_weights = {}, {}

        def subdivider(kind: str, watched: list[Any]) -> Subdivider:
            watched = list(map(data.binder.unknowns.typical, watched))
            return Subdivider(data.comm, data.domain, kind, watched, _RTOL, _ORDER)

        given = [data.value, data.flux] if offsets and data.flow else offsets.values()
        for kind, integrand in bound.by_kind.items():
            watched = [ufl.replace(integrand, {self.u: probe}) for probe in probes]
            watched += [bound.region[kind]] if kind in bound.region else []
            self._subdividers[kind] = subdivider(kind, [*watched, *given])
            if offsets:
                self._of_weights[kind] = subdivider(kind, watched)
        self.subdivided = [kind for kind, cut in self._subdividers.items() if cut.is_needed]

        def integral(table: dict[str, Any]) -> Integral:
            terms = {kind: [with_degree(each, _ORDER + 2)] for kind, each in table.items()}
            return Integral(
                data.comm, data.domain, lambda k: terms.get(k, []), [], self.subdivided, data.weight
            )

        self._measure = integral(bound.region) if bound.region else None
        self._offset = integral(offsets)
        self._changes = data.binder.holds_time(*bound.by_kind.values(), *offsets.values())

    def of(self, u: Any, forms: Forms) -> dict[str, Any]:
        """Give the whole integrand on each kind of entity, for a solution u of these forms."""
        subject = {self.u: sum(forms.outward_flux(u)) if self.is_flux else u}
        return {k: ufl.replace(self._in_flow(e, forms), subject) for k, e in self._given.items()}

    def _in_flow(self, integrand: Any, forms: Forms) -> Any:
        """Replace b·n of a computed flow by the weak form's, which adds up to the outflow."""
        if not (data := self._data).flow:
            return integrand
        return ufl.replace(integrand, {ufl.dot(data.velocity, data.normal): forms.normal_flow})

    def quadrature(self, snapshot: Snapshot) -> GoalQuadrature:
        found = self.pieces(snapshot)
        offset = total(self._comm, self._offset.local_sum(snapshot.cells, found.pieces))
        return found._replace(offset=offset / found.divisor)

    def pieces(self, snapshot: Snapshot) -> GoalQuadrature:
        """Give the goal's quadrature on a mesh, without its offset."""
        known = self._known.get(mesh := snapshot.grid.mesh)
        if known is None or (self._changes and known.time != snapshot.time):
            known = self._known[mesh] = self._subdivided(snapshot)
        return known

    def _subdivided(self, snapshot: Snapshot) -> GoalQuadrature:
        pieces = {kind: snapshot.subdivide(kind, cut) for kind, cut in self._subdividers.items()}
        measure = total(
            self._comm, self._measure.local_sum(snapshot.cells, pieces) if self._measure else 1
        )
        if measure == 0:
            raise InputError(f"{self.key}: its region is empty. Check `over`, `on` and `where`.")
        divisor = measure if self._goal.mean else 1
        # A flux's boundary data are only as exact as the solution's, and may be mere rounding.
        judged = [snapshot.subdivide(kind, cut) for kind, cut in self._of_weights.items()]
        error = max(each.unresolved for each in judged or pieces.values())
        return GoalQuadrature(pieces, error, divisor, snapshot.time)


class GoalFunctional:
    """The functional assembles the linear part of q on a test space."""

    def __init__(self, data: Data, integrands: GoalIntegrands, element: Any) -> None:
        """Collective."""
        self.integrands = integrands

        def terms(kind: str, v: Any) -> Terms:
            if kind not in integrands.by_kind or is_zero(integrands.by_kind[kind]):
                return []
            integrand = ufl.replace(integrands.by_kind[kind], {integrands.u: v})
            return [with_degree(integrand, element.embedded_superdegree + _ORDER - 1)]

        self._integral = Integral(
            data.comm, data.domain, terms, [element], integrands.subdivided, data.weight
        )

    def assemble(self, snapshot: Snapshot, space: Space, quadrature: GoalQuadrature) -> list[Array]:
        """Assemble the vector of q, and refuse a weight that is not finite. Collective."""
        chunks = self._integral.chunks(snapshot.cells, quadrature.pieces)
        vector = space.assemble(chunks, snapshot.grid.dim + 1)
        if total(snapshot.grid.comm, [np.count_nonzero(~np.isfinite(part)) for part in vector]):
            key = self.integrands.key
            raise InputError(f"{key}.weight: it is not finite everywhere. Check the expression.")
        return [part / quadrature.divisor for part in vector]
