"""From the names and numbers of tags to the markers that cells and facets carry."""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.errors import InputError, suggest
from hpc_asfem.grid.convert import Names
from hpc_asfem.grid.grid import UNTAGGED
from hpc_asfem.parallel import Array, Comm, distinct
from hpc_asfem.problem import Tag
from hpc_asfem.text import unused


class TagTable:
    """The tags of one kind of entity. Overlapping tags share the marker of their overlap."""

    def __init__(self, comm: Comm, kind: str, markers: Array, names: Names) -> None:
        """Collective."""
        self.kind = kind
        self.present: list[int] = distinct(comm, markers)
        self.markers: dict[Tag, list[int]] = {
            tag: np.atleast_1d(values).tolist() for tag, values in names.items()
        }
        # A marker that a number lists, but that is no tag itself, stands for an overlap.
        listed = {m for tag, values in self.markers.items() if isinstance(tag, int) for m in values}
        for marker in self.present:
            if marker != UNTAGGED and marker not in listed:
                self.markers.setdefault(marker, [marker])

    def labels(self) -> dict[str, list[int]]:
        """Each tag's markers, under its name if it has one and else its number."""
        names = {tag: own for tag, own in self.markers.items() if isinstance(tag, str)}
        numbers = [
            (str(tag), own) for tag, own in self.markers.items() if own not in names.values()
        ]
        for label, own in [*numbers, ("untagged", [UNTAGGED])]:
            names[unused(label, names)] = own
        return names

    def select(self, key: str, tags: Tag | Sequence[Tag]) -> list[int]:
        """The markers of one tag or several."""
        selected = []
        for tag in [tags] if isinstance(tags, str | int | np.integer) else tags:
            if tag not in self.markers and isinstance(tag, str) and tag.isdecimal():
                tag = int(tag)  # Keys of TOML tables are always text.
            if tag not in self.markers:
                raise InputError(
                    f"{key}: the mesh has no {self.kind} tag '{tag}'. {suggest(tag, self.markers)}"
                )
            selected += self.markers[tag]
        return selected
