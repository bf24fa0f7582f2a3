"""Terms g (value - u) of the equation: water that comes and goes, and zones where u is held."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.groundwater import Exchange, Fixed
from hpc_asfem.model.binding import Binder, choose, is_zero
from hpc_asfem.model.site import RECHARGE
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, reduce_array

# The penalty is this many times the rate at which a cell exchanges u with its neighbours. u then
# misses a zone's value by about the inverse share, and the matrix loses only four digits.
_PENALTY = 1e4
# Less than this share of a cell counts as neither in a zone nor outside it, so that rounding does
# not decide about the cells along an edge that the mesh follows.
_WHOLE = 1e-6


class Line(NamedTuple):
    """One exchange or fixed zone, which has a line of its own in the balance."""

    name: str
    gain: Any
    loss: Any
    value: Any
    """None for the u that is there."""
    takes: bool = True
    """Whether the water that is lost takes u along."""

    @classmethod
    def of(cls, binder: Binder, exchange: Exchange) -> "Line":
        def bound(name: str) -> Any:
            given = getattr(exchange, name)
            return given if given is None else binder.datum(f"{exchange.name}.{name}", given)

        return cls(exchange.name, bound("gain"), bound("loss"), bound("value"), exchange.takes)


class FixedZones:
    """u is held in the cells that lie wholly in a zone, and u⁺ in all that reach into it.

    The true solution lies between the two, so their distance covers what the edge's place costs.
    """

    def __init__(self, binder: Binder, zones: Sequence[Fixed]) -> None:
        self._binder, self.lines = binder, []
        #: For each zone, an expression that is 1 inside it, and the value that it holds.
        self.places: list[Any] = []
        self.values: list[Any] = []
        #: The penalties of u⁺, by those of u.
        self.enriched: dict[Any, Any] = {}
        for index, zone in enumerate(zones):
            key = f"fixed[{index}]"
            inside = binder.region(key, zone, binder.cell_tags)
            binder.refuse_unknowns(f"{key}.where", inside)
            binder.parameters.refuse_in(inside, f"it moves the edge of {key}")
            self.places.append(inside)
            penalty = binder.symbol()
            self.enriched[penalty] = binder.symbol()
            self.values.append(binder.datum(f"{key}.value", zone.value))
            value = choose(ufl.gt(penalty, 0), self.values[-1], 0)
            self.lines.append(Line(str(zone.name), penalty, penalty, value))
        self._are_timed = binder.holds_time(self.places)

    def compile(self, rate: Any) -> None:
        """Compile the penalties, from the `rate` at which a cell exchanges u. Collective."""
        binder, places = self._binder, self.places
        middle = np.full((1, binder.dim), 1 / (binder.dim + 1))
        self._rate = binder.sampler([_PENALTY * rate], middle)
        self._cuts = [
            Subdivider(binder.comm, binder.ufl_domain, "cell", [p], 0.01, 5) for p in places
        ]
        corners = simplex.just_inside(np.eye(binder.dim + 1))[:, 1:]
        self._at_corners = binder.sampler(places, corners)
        self._sizes = [binder.over_cells(place, 5) for place in places]

    def on(self, snapshot: Snapshot) -> tuple[dict[Any, Array], Array]:
        """The penalties, and each owned cell's share of u's relative error. Collective."""
        grid = snapshot.grid
        at_corners, volumes = snapshot.in_cells(self._at_corners), grid.measures()
        diffusivities = snapshot.diameters**2 * snapshot.in_cells(self._rate)[:, 0, 0]
        rates = _largest_beside(grid, diffusivities) / snapshot.diameters**2
        values, doubts, is_free = {}, np.zeros(grid.owned), np.ones((2, grid.owned), bool)
        for index, pair in enumerate(self.enriched.items()):
            pieces = {"cell": snapshot.subdivide("cell", self._cuts[index])}
            shares = self._sizes[index].by_cell(grid, snapshot.cells, pieces) / volumes
            samples = np.column_stack([shares, at_corners[..., index]])
            held = np.array([samples.min(axis=1) > 1 - _WHOLE, samples.max(axis=1) > _WHOLE])
            if not (size := reduce_array(grid.comm, held @ volumes)[1]) and not self._are_timed:
                raise InputError(
                    f"fixed[{index}].where: it holds nowhere in the mesh, or on lines only. "
                    "Compare it with the mesh that `check` shows."
                )
            doubts += (held[1] & ~held[0]) * volumes / (grid.dim * size or 1)
            for symbol, own in zip(pair, held & is_free, strict=True):
                values[symbol] = grid.with_ghosts((rates * own)[:, None])
            is_free &= ~held
        return values, doubts


def _largest_beside(grid: Grid, values: Array) -> Array:
    """The largest value of each owned cell and its neighbours. Collective.

    A zone in clay must hold u against the sand that it touches.
    """
    own = grid.with_ghosts(values[:, None])[:, 0]
    pairs, most = np.vstack(grid.facets[1:]) // (grid.dim + 1), own.copy()
    np.maximum.at(most, pairs.ravel(), own[pairs[:, ::-1].ravel()])
    return most[: grid.owned]


class Exchanges:
    """The exchanges and the fixed zones of one species, which act in cells."""

    def __init__(self, waters: Sequence[Line], zones: FixedZones) -> None:
        self.zones, self.waters = zones, list(waters)
        self.names = [line.name for line in (*waters, *zones.lines)]
        acting = [line for line in (*waters, *zones.lines) if line.value is not None]
        #: What they add to μ.
        self.decay = sum((line.gain for line in acting), ufl.zero())
        #: The rate at which water that leaves without its solute concentrates what stays.
        self.evaporation = sum((line.loss for line in waters if not line.takes), ufl.zero())
        self.decay -= self.evaporation
        #: What they add to f.
        self.source = sum((line.gain * line.value for line in acting), ufl.zero())
        self.values = [line.value for line in acting if not is_zero(line.value)]
        #: The water that is taken, by the name of each package.
        self.losses = {
            line.name: line.loss
            for line in waters
            if line.value is not None and line.name != RECHARGE
            if line.takes and not is_zero(line.loss)
        }
        #: What quadrature must resolve.
        self.rates = [line.gain * line.value for line in waters if line.value is not None]
        self.rates += [rate for line in waters for rate in (line.gain, line.loss)]
        #: div b, if the flow has all of their water.
        self.dilation = sum((line.gain - line.loss for line in waters), ufl.zero())

    def integrands(self, u: Any) -> list[Any]:
        """The u that each brings and takes, and the water that it takes. A zone's u is net."""
        found = []
        for _, gain, loss, value, takes in self.waters:
            taken = loss * u if takes else ufl.zero()
            found += [gain * (u if value is None else value), taken, loss]
        for zone in self.zones.lines:
            found += [zone.gain * (zone.value - u), ufl.zero(), ufl.zero()]
        return found

    def in_and_out(self, name: str, brought: float, taken: float) -> dict[str, float]:
        """From the integrals of the `integrands`."""
        if any(line.name == name for line in self.zones.lines):
            return {"in": max(brought, 0.0), "out": max(-brought, 0.0)}
        return {"in": brought, "out": taken}
