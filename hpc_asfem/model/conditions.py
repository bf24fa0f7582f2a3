"""The boundary entries as expressions that hold on all of the boundary."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, facet_kernel
from hpc_asfem.model.binding import Binder, choose
from hpc_asfem.model.expressions import indicator
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.snapshot import NO_ENTRY
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Boundary


def admits_flow(entry: Boundary) -> bool:
    """Whether the entry says what the flow brings in."""
    return entry.kind in ("value", "feed") and not entry.wall


class Conditions:
    """The boundary conditions of one species.

    The first entry that matches holds at each point, so a `where` may cut through a facet.
    """

    def __init__(
        self, binder: Binder, keys: Keys, entries: Sequence[Boundary], diffuses: bool
    ) -> None:
        """Collective."""
        self.entries, tags = list(entries), binder.facet_tags
        keyed = [(keys(f"boundary[{index}]"), entry) for index, entry in enumerate(entries)]
        #: The first entry without a `where` that holds on a facet.
        self.first_whole = binder.symbol()
        self._markers = [None if e.on is None else tags.select(f"{k}.on", e.on) for k, e in keyed]
        #: Where each entry's own `on` and `where` hold, as 1 or 0; None without `where`.
        self.places = [None if e.where is None else binder.region(k, e, tags) for k, e in keyed]
        self.may_cut_facets = any(entry.where is not None for entry in entries)
        self._applies = [
            ufl.eq(self.first_whole, index) if place is None else ufl.gt(place, 0.5)
            for index, place in enumerate(self.places)
        ]

        def bound(*names: str) -> list[Any]:
            return [
                sum(
                    binder.coefficient(keys(f"boundary[{index}].{name}"), given)
                    for name in names
                    if (given := getattr(entry, name)) is not None
                )
                for index, entry in enumerate(entries)
            ]

        data = [bound("value", "feed"), bound("flux"), bound("transfer"), bound("ambient")]
        #: The values that the entries draw u to, and their fluxes. Each is paired with an
        #: expression that is positive wherever it may act.
        self.levels: list[tuple[Any, Any]] = []
        self.fluxes: list[tuple[Any, Any]] = []
        places = map(indicator, self._applies)
        for entry, place, value, flux, transfer, ambient in zip(
            entries, places, *data, strict=True
        ):
            if entry.kind in ("value", "feed"):
                self.levels.append((value, place))
            elif entry.kind == "transfer" and diffuses:
                self.levels.append((ambient, place * transfer))
            elif diffuses:
                self.fluxes.append((flux, place))
        value, flux, transfer, ambient = map(self._by_entry, data)
        if not diffuses:
            flux = transfer = ufl.zero()
        #: What may add to u, as it was given.
        self.supplies = [value, flux, ambient]
        #: `value` is also what is fed in.
        self.value, self.flux, self.ambient = map(binder.unknowns.extended, self.supplies)
        self.transfer = binder.unknowns.clipped(transfer)
        if self.may_cut_facets:
            self._at_midpoints = facet_kernel(binder.comm, binder.ufl_domain, [self.index], 1)

    def indicator(self, holds: Callable[[Boundary], bool]) -> Any:
        """1 where the entry that applies is such, and 0 elsewhere."""
        return self._by_entry([int(holds(entry)) for entry in self.entries])

    def of_facets(self, entries: Array, holds: Callable[[Boundary], bool]) -> Array:
        """Whether the entry of each facet is such. `entries` has their indices, or NO_ENTRY."""
        return np.array([*map(holds, self.entries), False])[entries]

    @property
    def index(self) -> Any:
        """The number of the entry that holds, counted from 1."""
        return self._by_entry(range(1, len(self.entries) + 1))

    def _by_entry(self, data: Sequence[Any]) -> Any:
        result = ufl.zero()
        for applies, datum in zip(self._applies[::-1], data[::-1], strict=True):
            result = choose(applies, datum, result)
        return result

    def values(self, grid: Grid) -> dict[Any, Array]:
        """Give the values of this class's symbols. Only those on the boundary have a meaning."""
        table = np.zeros((*grid.facet_markers.shape, 1))
        table.ravel()[grid.facets.boundary[:, 0]] = self._whole_entries(grid)
        return {self.first_whole: table}

    def at_midpoints(self, grid: Grid, cells: Cells) -> Array:
        """The index of the entry that holds in the middle of each boundary facet, or NO_ENTRY."""
        if not self.may_cut_facets:
            return self._whole_entries(grid)
        sums = self._at_midpoints(cells, grid.facets.boundary)
        return np.rint(sums[:, 1] / sums[:, 0]).astype(int) - 1

    def _whole_entries(self, grid: Grid) -> Array:
        """Each boundary facet's first entry without a `where`."""
        markers = grid.facet_markers.ravel()[grid.facets.boundary[:, 0]]
        entries = np.full(len(markers), NO_ENTRY)
        for index, wanted in reversed(list(enumerate(self._markers))):
            if self.places[index] is None:
                entries[slice(None) if wanted is None else np.isin(markers, wanted)] = index
        return entries
