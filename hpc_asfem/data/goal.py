"""The goal functional q."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral, Regions, Terms
from hpc_asfem.assembly.spaces import Space
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.data.binding import choose, is_zero
from hpc_asfem.data.stage import Stage
from hpc_asfem.data.symbols import Data
from hpc_asfem.errors import InputError
from hpc_asfem.parallel import Array, total
from hpc_asfem.problem import Domain, Goal

_KINDS = {"cell": "cell", "exterior_facet": "boundary"}
_RTOL = 1e-8
_ORDER = 7


class GoalQuadrature(NamedTuple):
    """A level's cells and facets, subdivided where the goal's region or weight cuts them."""

    pieces: Regions
    error: float
    """The relative error that quadrature may have left."""


class GoalIntegrands:
    """q as an integrand for each kind of entity, in terms of the placeholder `u`."""

    def __init__(self, data: Data, goal: Goal, domain: Domain) -> None:
        """Collective."""
        self.goal = goal
        self.u = data.binder.symbol(1)
        self.by_kind: dict[str, Any] = {}
        self.region: tuple[str, Any] | None = None
        if goal.functional is not None:
            self._split(data, goal.functional, domain)
        else:
            self._restrict(data, goal)
        # A weight on u or on its gradient shows itself when u is one of these.
        x = ufl.SpatialCoordinate(data.domain)
        probes = [data.binder.constant(1.0)] + [*x] * (goal.functional is not None)
        self._subdividers = {}
        for kind, integrand in self.by_kind.items():
            watched = [ufl.replace(integrand, {self.u: probe}) for probe in probes]
            watched += [self.region[1]] if self.region else []
            self._subdividers[kind] = Subdivider(
                data.comm, data.domain, kind, watched, _RTOL, _ORDER
            )
        self.subdivided = [kind for kind, cut in self._subdividers.items() if cut.is_needed]

    def quadrature(self, stage: Stage) -> GoalQuadrature:
        """Collective."""
        pieces = {kind: stage.subdivide(kind, cut) for kind, cut in self._subdividers.items()}
        return GoalQuadrature(pieces, max(region.unresolved for region in pieces.values()))

    def _restrict(self, data: Data, goal: Goal) -> None:
        binder = data.binder
        kind = "cell" if goal.over == "cells" else "boundary"
        inside = binder.condition("goal.where", goal.where)
        if goal.on is not None:
            tags = binder.cell_tags if kind == "cell" else binder.facet_tags
            inside *= binder.selection(tags.kind, tags.select("goal.on", goal.on))
        weight = binder.coefficient("goal.weight", goal.weight, [()])
        if kind == "cell" and ufl.algorithms.analysis.extract_type(weight, ufl.FacetNormal):
            raise InputError('goal.weight: cells have no normal. Set over = "boundary".')
        self.by_kind[kind] = choose(ufl.gt(inside, 0.5), weight, 0) * self.u
        self.region = (kind, inside)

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


class GoalFunctional:
    """Assembles q on a test space."""

    def __init__(self, data: Data, integrands: GoalIntegrands, element: Any) -> None:
        """Collective."""
        self.integrands = integrands

        def terms(kind: str, v: Any) -> Terms:
            if kind not in integrands.by_kind or is_zero(integrands.by_kind[kind]):
                return []
            integrand = ufl.replace(integrands.by_kind[kind], {integrands.u: v})
            return [with_degree(integrand, element.embedded_superdegree + _ORDER - 1)]

        def region_terms(kind: str) -> Terms:
            if integrands.region is None or kind != integrands.region[0]:
                return []
            return [(integrands.region[1], element.embedded_superdegree + _ORDER - 1)]

        self._integral = Integral(data.comm, data.domain, terms, [element], integrands.subdivided)
        self._measure = Integral(data.comm, data.domain, region_terms, [], integrands.subdivided)

    def assemble(self, stage: Stage, space: Space, quadrature: GoalQuadrature) -> list[Array]:
        """Collective."""
        comm, pieces = stage.grid.comm, quadrature.pieces
        vector = space.assemble(self._integral.chunks(stage.cells, pieces), stage.grid.dim + 1)
        if total(comm, [np.count_nonzero(~np.isfinite(part)) for part in vector]):
            raise InputError("goal.weight: it is not finite everywhere. Check the expression.")
        if self.integrands.region is None:
            return vector
        measure = total(comm, self._measure.local_sum(stage.cells, pieces))
        if measure == 0:
            raise InputError("goal: its region is empty. Check `over`, `on` and `where`.")
        return [part / measure for part in vector] if self.integrands.goal.mean else vector
