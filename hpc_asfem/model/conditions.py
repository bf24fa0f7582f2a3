"""The boundary entries as expressions that hold on all of the boundary."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, facet_kernel
from hpc_asfem.model.binding import Binder, choose
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.snapshot import NO_ENTRY
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Boundary


def admits_flow(entry: Boundary) -> bool:
    """Whether the entry says what the flow brings in."""
    return entry.kind in ("value", "feed") and not entry.wall


class BoundEntry(NamedTuple):
    """One entry on its own, in symbols."""

    place: Any
    """This is positive wherever the entry may act."""
    level: Any
    """The value that the entry draws u to, or None."""
    flux: Any


class Conditions:
    """The boundary conditions of one species.

    The first entry that matches holds at each point, so a `where` may cut through a facet.
    """

    def __init__(
        self, binder: Binder, keys: Keys, entries: Sequence[Boundary], diffuses: bool
    ) -> None:
        """Collective."""
        self.entries = list(entries)
        self.markers: list[list[int] | None] = []
        #: Where each entry's own `on` and `where` hold, as 1 or 0; None without `where`.
        self.places: list[Any] = []
        #: The first entry without a `where` that holds on a facet.
        self.first_whole = binder.symbol()
        for index, entry in enumerate(self.entries):
            self._bind_place(binder, keys(f"boundary[{index}]"), entry)

        def bound(*names: str) -> list[Any]:
            return [
                sum(
                    binder.coefficient(
                        keys(f"boundary[{index}].{name}"), getattr(entry, name), [()]
                    )
                    for name in names
                    if getattr(entry, name) is not None
                )
                for index, entry in enumerate(self.entries)
            ]

        data = [bound(*names) for names in (["value", "feed"], ["flux"], ["transfer"], ["ambient"])]
        value, flux, transfer, ambient = map(self._by_entry, data)
        self.bound_entries = [
            self._bound_entry(index, diffuses, *(each[index] for each in data))
            for index in range(len(self.entries))
        ]
        if not diffuses:
            flux = transfer = ufl.zero()
        #: What may add to u, as it was given.
        self.supplies = [value, flux, ambient]
        #: `value` is also what is fed in.
        self.value, self.flux, self.ambient = map(binder.unknowns.extended, self.supplies)
        self.transfer = binder.unknowns.clipped(transfer)
        self._at_midpoints = None
        if any(place is not None for place in self.places):
            self._at_midpoints = facet_kernel(binder.comm, binder.ufl_domain, [self.index], 1)

    def _bound_entry(
        self, index: int, diffuses: bool, value: Any, flux: Any, transfer: Any, ambient: Any
    ) -> BoundEntry:
        place, kind = self.places[index], self.entries[index].kind
        if place is None:
            place = ufl.conditional(ufl.eq(self.first_whole, index), 1, 0)
        if kind == "transfer" and diffuses:
            return BoundEntry(place * transfer, ambient, 0)
        return BoundEntry(
            place, value if kind in ("value", "feed") else None, flux if diffuses else 0
        )

    def indicator(self, holds: Callable[[Boundary], bool]) -> Any:
        """1 where the entry that applies is such, and 0 elsewhere."""
        return self._by_entry([int(holds(entry)) for entry in self.entries])

    def of_facets(self, entries: Array, holds: Callable[[Boundary], bool]) -> Array:
        """Whether the entry of each facet is such. `entries` has their indices, or NO_ENTRY."""
        return np.asarray(np.array([*map(holds, self.entries), False])[entries])

    def _bind_place(self, binder: Binder, key: str, entry: Boundary) -> None:
        markers = None if entry.on is None else binder.facet_tags.select(f"{key}.on", entry.on)
        place = None
        if entry.where is not None:
            place = binder.condition(f"{key}.where", entry.where)
            place *= 1 if markers is None else binder.selection("facet", markers)
        self.markers.append(markers)
        self.places.append(place)

    @property
    def index(self) -> Any:
        """The number of the entry that holds, counted from 1."""
        return self._by_entry(range(1, len(self.entries) + 1))

    def _by_entry(self, data: Sequence[Any]) -> Any:
        result = ufl.zero()
        for index, place in reversed(list(enumerate(self.places))):
            applies = ufl.eq(self.first_whole, index) if place is None else ufl.gt(place, 0.5)
            result = choose(applies, data[index], result)
        return result

    def values(self, grid: Grid) -> dict[Any, Array]:
        """The values of this class's symbols."""
        entries, shape = self._whole_entries(grid), (*grid.facet_markers.shape, 1)
        # Only boundary slots are read.
        if len(entries) and (entries == entries[0]).all():
            return {self.first_whole: np.broadcast_to(float(entries[0]), shape)}
        table = np.zeros(shape)
        table.ravel()[grid.facets.boundary[:, 0]] = entries
        return {self.first_whole: table}

    def at_midpoints(self, grid: Grid, cells: Cells) -> Array:
        """The index of the entry that holds in the middle of each boundary facet, or NO_ENTRY."""
        if self._at_midpoints is None:
            return self._whole_entries(grid)
        sums = self._at_midpoints(cells, grid.facets.boundary)
        return np.rint(sums[:, 1] / sums[:, 0]).astype(int) - 1

    def _whole_entries(self, grid: Grid) -> Array:
        """Each boundary facet's first entry without a `where`."""
        markers = grid.facet_markers.ravel()[grid.facets.boundary[:, 0]]
        entries = np.full(len(markers), NO_ENTRY)
        for index, wanted in reversed(list(enumerate(self.markers))):
            if self.places[index] is None:
                entries[slice(None) if wanted is None else np.isin(markers, wanted)] = index
        return entries
