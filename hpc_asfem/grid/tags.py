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
    """The table maps the tags of cells or facets to markers. An overlap has its own marker."""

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
        """Give each tag's markers, under the tag's name if it has one, or else its number."""
        names = {tag: own for tag, own in self.markers.items() if isinstance(tag, str)}
        numbers = [
            (str(tag), own) for tag, own in self.markers.items() if own not in names.values()
        ]
        for label, own in [*numbers, ("untagged", [UNTAGGED])]:
            names[unused(label, names)] = own
        return names

    def select(self, key: str, tags: Tag | Sequence[Tag]) -> list[int]:
        """List the markers of one tag or several."""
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
