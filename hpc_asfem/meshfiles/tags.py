"""Finding the markers of cells and facets from a file's tagged entities, on any partition."""

import numpy as np

from hpc_asfem.exchange import Route
from hpc_asfem.grid.grid import UNTAGGED
from hpc_asfem.meshfiles.keys import entity_keys
from hpc_asfem.parallel import Array, Comm, distinct, total
from hpc_asfem.problem import Tag


def meeting(comm: Comm, keys: Array) -> Route:
    """The route on which equal keys reach the same rank. Collective."""
    return Route(comm, (keys % np.uint64(comm.size)).astype(np.int32))


def match_tags(
    comm: Comm, tagged: Array, entities: Array, names: dict[str, int]
) -> tuple[Array, dict[Tag, list[int]]]:
    """The marker of each of `entities`, and the markers of each tag. Collective.

    `tagged` has rows of nodes with a tag's number last. An entity in one group has that number as
    its marker; each overlap of groups gets a new one.
    """
    if not total(comm, len(tagged)):
        return np.full(len(entities), UNTAGGED, np.int32), {}
    keys, wanted = entity_keys(tagged[:, :-1]), entity_keys(entities)
    of_tags, of_wanted = meeting(comm, keys), meeting(comm, wanted)
    keys, numbers = of_tags.send(keys), of_tags.send(tagged[:, -1])
    _, classes = np.unique(np.concatenate([keys, of_wanted.send(wanted)]), return_inverse=True)
    values, which = np.unique(numbers, return_inverse=True)
    owners, which = np.divmod(
        np.unique(classes[: len(keys)] * len(values) + which), len(values) or 1
    )
    pairs = np.column_stack([owners, values[which]])

    counts = np.bincount(pairs[:, 0], minlength=classes.max(initial=0) + 1)
    groups = np.full((len(counts), int(counts.max(initial=1))), UNTAGGED)
    groups[pairs[:, 0], np.arange(len(pairs)) - (counts.cumsum() - counts)[pairs[:, 0]]] = pairs[
        :, 1
    ]
    shared, which = np.unique(groups[counts > 1], axis=0, return_inverse=True)
    local = [tuple(row[row != UNTAGGED].tolist()) for row in shared]
    overlaps = sorted(set().union(*comm.allgather(local)))

    markers_of: dict[Tag, list[int]] = {number: [number] for number in distinct(comm, numbers)}
    first_new = max((markers[0] for markers in markers_of.values()), default=0) + 1
    for marker, overlap in enumerate(overlaps, first_new):
        for number in overlap:
            markers_of[number].append(marker)
    markers = groups[:, 0].copy()
    markers[counts > 1] = np.array([first_new + overlaps.index(o) for o in local], int)[
        which.ravel()
    ]
    named: dict[Tag, list[int]] = {
        name: markers_of[n] for name, n in names.items() if n in markers_of
    }
    return of_wanted.reply(markers[classes[len(keys) :]]).astype(np.int32), named | markers_of
