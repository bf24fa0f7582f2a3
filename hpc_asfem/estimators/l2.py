"""The relative L² error, from the distance between u and the enriched solution u⁺.

    ‖u - u_true‖² ≈ 1.1² ‖u⁺ - u‖² + Σ_T (kinks_T + unseen_T) + spread

The sum is the error of u⁺ itself: from the jumps of its gradient, and from its misfit on the
boundary and at curved interfaces. `spread` is the error that singular points and jumps carry into
the domain, and which u⁺ shares with u. docs/accuracy.md gives the reasons.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.estimators.calibration import (
    AT_SWITCHES,
    JUMP_EXPONENT,
    L2_SAFETY,
    ROUGH_CELL,
    SINGULAR_EXPONENT,
    WAY,
)
from hpc_asfem.estimators.cellwise import CellIntegral, at_midpoints
from hpc_asfem.estimators.figures import Errors
from hpc_asfem.estimators.kinks import CutFacets, Kinks, penetration
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.binding import is_zero, zero_if_nan
from hpc_asfem.model.discretisation import Discretisation, Energy
from hpc_asfem.model.forms import ratio
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import State

#: No run aims at an error below this share of u with its baseline, as the solves leave about that.
NOISE = 1e-8
# A linear function's rise over an interval is this many times its standard deviation.
_SLOPE = math.sqrt(12)


class L2Estimate(NamedTuple):
    """The L² error of one species, and where it arises."""

    relative: float
    surplus: Array
    """On each owned cell, the square of what degree p cannot hold of the solution there.

    u⁺ - u would also show error that has come from upstream, where the cure lies.
    """
    norm: float
    unbounded: float
    """`relative`, but of u before it was brought within bounds."""
    beyond: Array
    """The part of `surplus` that u⁺ misses too."""
    baseline: float
    signal: float
    """The norm of u less the baseline."""
    pollution: float
    """The error over u⁺ - u. It is above 1 if singular points or switches spread their own."""
    variations: Array | None = None
    """With a snapshot's `doubts`: the norm of u⁺ less its mean, on each owned cell."""
    energies: Array | None = None
    """With a snapshot's `softening`: the energy of u⁺ on each owned cell."""

    def added_to(
        self, errors: Errors, relative: float, accuracy: float, faded: float = 0
    ) -> Errors:
        """Add the figures for an error that is `relative` to `norm`, in a run with this accuracy.

        In time u may end at its baseline, and is then measured by the norm `faded`. So is a
        species that is used up, as only rounding is left of it.
        """
        most = self.norm if self.norm > NOISE * faded else faded
        size = max(self.signal, min(max(NOISE / accuracy * self.norm, faded), most))
        return replace(
            errors,
            l2_estimate=relative,
            l2_norm=self.norm,
            baseline=self.baseline,
            accuracy=relative * (self.norm / (size or 1)),
        )


class L2Estimator:
    """Estimates the L² error of one species. Every function here is collective."""

    def __init__(self, scheme: Discretisation) -> None:
        self._comm, data, degree = scheme.comm, scheme.data, scheme.method.p
        dim, higher, self._unknowns = data.dim, degree + 1, data.binder.unknowns
        self._root = simplex.mass_root(dim, higher)
        self._raise = simplex.interpolation(dim, degree, higher)
        kept = simplex.interpolation(dim, higher, degree) @ self._raise
        self._surplus = (np.eye(len(kept)) - kept) @ self._root
        self.kinks, self._own_kinks = Kinks(scheme, higher), Kinks(scheme, degree)
        # u⁺ - u shows only the share of a spreading error that one more degree removes. These
        # factors give the rest, for a singular point and for a jump that a steady flow carries.
        removed = 1 - (degree / higher) ** (4 * np.array([SINGULAR_EXPONENT, JUMP_EXPONENT]))
        self._shared = (removed**-2 - L2_SAFETY**2) * [1, data.is_steady]
        self.energy = Energy(scheme, data.enriched_diffusion) if data.is_unfitted else None
        has_where = data.diffuses and any(place is not None for place in data.conditions.places)
        self._cut_facets = CutFacets(scheme, higher) if has_where else None
        diffusion = data.largest_diffusion * (higher / data.thickness) ** 2
        rate = diffusion + data.crossing_rate + abs(data.mean_reaction)
        #: How fast each owned cell loses its finest mode, by diffusion and in all; its capacity.
        self.rates = at_midpoints(scheme, ufl.as_vector([diffusion, rate, data.capacity]))
        self._unseen = _unseen_on_boundary(scheme)

    def rough_indicator(self, system: System, u: Array) -> Array:
        """A stand-in for `L2Estimate.surplus` that needs no u⁺."""
        return self._own_kinks(system, u) + self._unseen(system, u @ self._raise)

    def quick_indicator(self, volumes: Array, enriched: Array) -> Array:
        """The largest part of `L2Estimate.surplus`, which needs no assembly."""
        return _squares(volumes, enriched[: len(volumes)] @ self._surplus)

    def distance(self, volumes: Array, u: Array, enriched: Array) -> float:
        """The largest part of the error's norm, which needs no assembly."""
        difference = enriched[: len(volumes)] - u[: len(volumes)] @ self._raise
        return L2_SAFETY * math.sqrt(total(self._comm, _squares(volumes, difference @ self._root)))

    def by_residual(
        self,
        snapshot: Snapshot,
        surplus: Array,
        squares: Array,
        shift: float = 0,
        slowest: float = 0,
    ) -> Array:
        """The minimiser's indicator as one in L², with `surplus`'s sum, and at least half of it.

        A residual causes an error that is as large as it is over the rate at which the cell
        forgets, and no rate is below `slowest`. `shift` is that of the stage.
        """
        _, rate, capacity = self.rates(snapshot).T
        forgetting = np.maximum(rate + slowest * capacity, 1e-150)
        own = squares * (rate + shift * capacity) / forgetting**2
        wanted, found = reduce_array(self._comm, [surplus.sum(), own.sum()])
        # The bubbles see neither the boundary nor what the flow carries along the mesh.
        return np.maximum(own * (wanted / (found or 1)), surplus / 2)

    def __call__(
        self, state: State, system: System, enriched: Array, baseline: float
    ) -> L2Estimate:
        """Estimate the error of the state of one species, from the values of u⁺ by cell."""
        snapshot, better = system.snapshot, enriched[: system.grid.owned]
        unseen = self._unseen(system, enriched)
        if self._cut_facets:
            unseen += self._cut_facets(system, enriched)

        def squares(values: Array) -> Array:
            return _squares(snapshot.volumes, values @ self._root)

        variations = None
        if snapshot.doubts is not None or snapshot.softening is not None:
            variations = np.sqrt(squares(better - better.mean(axis=1)[:, None]))
        if snapshot.misfit and variations is not None:
            # A cell beside a curved interface holds the profile that belongs a little way off.
            shifts = snapshot.misfit.shifts[: len(better)]
            unseen += (_SLOPE * variations) ** 2 * np.minimum(shifts, shifts**2)

        def distance_from(u: Field) -> Array:
            return squares(better - u.values[: len(better)] @ self._raise)

        distance = distance_from(state.solution)
        surplus = self.quick_indicator(snapshot.volumes, better)
        kinks = self.kinks(system, enriched)
        by_diffusion, by_all, _ = self.rates(snapshot).T
        is_rough = kinks > ROUGH_CELL * surplus
        is_singular = is_rough & (by_diffusion > by_all / 2)
        singular = is_singular * by_diffusion * surplus
        at_jumps = (is_rough & ~is_singular) * (by_all - by_diffusion) * surplus
        if self._unknowns.has_switches:
            # A switch can pin u and u⁺ alike in a whole cell. The kink that this leaves is like a
            # wrong boundary value, which diffusion carries far beyond the cell.
            reach = WAY * snapshot.diagonal / snapshot.diameters
            kinks = kinks * np.maximum(is_singular * reach, 1)
        parts = [distance, surplus, kinks + unseen, singular, at_jumps, by_all * surplus]
        before = distance if state.unbounded is state.solution else distance_from(state.unbounded)
        parts += [squares(better), before]
        parts.append(squares(better - baseline) if baseline else parts[-2])
        seen, local, missed, *of_rough, energy, size, seen_before, signal = reduce_array(
            self._comm, [part.sum() for part in parts]
        )
        # A singular point spreads its error over the domain, and u⁺ removes only part of that.
        spread = self._shared * max(seen_before - 2 * local, 0) / (energy or 1)
        spread_error = float(spread @ of_rough)
        relative, relative_before = (
            math.sqrt((L2_SAFETY**2 * part + missed + spread_error) / ((size + missed) or 1))
            for part in (seen, seen_before)
        )
        beyond = kinks + unseen + spread[0] * singular + np.maximum(distance - before, 0)
        norm, signal = math.sqrt(size + missed), math.sqrt(signal + missed)
        pollution = math.sqrt(1 + spread_error / (L2_SAFETY**2 * seen or 1))
        pollution *= AT_SWITCHES if self._unknowns.has_switches else 1
        if (doubts := snapshot.doubts) is not None and variations is not None:
            surplus = surplus + _displaced(snapshot, doubts, variations, signal)
        energies = None
        if self.energy and snapshot.softening is not None:
            energies = self.energy(snapshot, system.regions, enriched)
            beyond = beyond + _softened(snapshot, snapshot.softening, energies, seen, signal)
        return L2Estimate(
            relative,
            surplus + beyond,
            norm,
            relative_before,
            beyond,
            baseline,
            signal,
            pollution,
            variations,
            energies,
        )


def _squares(volumes: Array, modes: Array) -> Array:
    """Give the squared L² norm on each cell of a function in an orthonormal basis."""
    return volumes * np.einsum("ij,ij->i", modes, modes)


def _unseen_on_boundary(scheme: Discretisation) -> CellIntegral:
    """Compile the squared error that the boundary gives u⁺.

    What u⁺ misses of a value is carried downstream, or makes a layer too thin to see. Nor does it
    know that a curved wall is not where the facets are.
    """
    forms, data = scheme.forms, scheme.data
    length = data.binder.constant(scheme.survey.diagonal)
    decay = data.speed / length + ufl.max_value(data.mean_reaction, 0)
    modes, diffusion = forms.p + 1, forms.normal_diffusion
    mixing = diffusion * (math.pi * modes / data.facet_diameter) ** 2
    u = data.binder.symbol(modes)
    misfit = forms.acting_value - u
    # Diffusion takes its part of a feed, so u differs from that by right.
    is_fed = data.admits_clean_water or any(e.kind == "feed" for e in data.conditions.entries)
    if data.diffuses and is_fed:
        misfit = data.has_value * misfit + ratio(forms.flux_misfit(u), forms.inflow)
    squares = ratio(forms.inflow, decay + mixing) / 2 * misfit**2
    if data.diffuses:
        # The layer is κ over this speed thick, and a misfit of the flux over it strong.
        speed = abs(forms.normal_flow) + ufl.sqrt(abs(diffusion) * decay)
        speed += diffusion * modes**2 / data.height
        strength = data.has_value * (data.value - u)
        strength += ratio(forms.flux_misfit(u), speed + data.transfer)
        squares += ratio(diffusion, speed) / 2 * strength**2
    if not is_zero(data.curves.gap):
        value = data.has_value * data.value
        slope = ufl.grad(u - value if polynomial_degree(value) != 0 else u)
        shift = data.curves.gap**2 * zero_if_nan(ufl.dot(slope, slope))
        squares += shift * penetration(scheme)
    return CellIntegral(scheme, [u], {"boundary": [(squares, 2 * modes + 2)]})


def _softened(
    snapshot: Snapshot, softening: Array, energies: Array, seen: float, signal: float
) -> Array:
    """The squared error that each cell gives u, here or elsewhere, by a κ that it does not follow.

    u changes by about the share by which its energy does, but no more than the `seen` square.
    """
    changes, comm = softening * energies, snapshot.grid.comm
    change, energy = reduce_array(comm, [changes.sum(), energies.sum()])
    return changes / (change or 1) * min((change / (energy or 1) * signal) ** 2, seen)


def _displaced(snapshot: Snapshot, doubts: Array, variations: Array, signal: float) -> Array:
    """The squared error that each cell's flow, or a zone's edge in it, gives u here or elsewhere.

    A relative error of the flow changes u by that share, and moves it by that share of its way.
    """
    comm, slopes = snapshot.grid.comm, _SLOPE * variations / snapshot.diameters
    size = signal**2 + (WAY * snapshot.diagonal) ** 2 * total(comm, slopes**2)
    moved = snapshot.flow.shifts * snapshot.diameters * slopes if snapshot.flow else 0
    return doubts * total(comm, doubts) * size + moved**2
