"""A file's tagged cells and facets are matched with the mesh's here, on any partition."""

import numpy as np
from scipy.sparse import csr_array

from hpc_asfem.exchange import Route
from hpc_asfem.grid.grid import UNTAGGED
from hpc_asfem.meshfiles.keys import entity_keys, scrambled
from hpc_asfem.parallel import Array, Comm, distinct
from hpc_asfem.problem import Tag

#: Each tag, which is a name or a number, stands for these markers.
Names = dict[Tag, list[int]]


def meeting(comm: Comm, keys: Array) -> Route:
    """Make a route on which equal keys reach the same rank. Collective."""
    return Route(comm, (keys % np.uint64(comm.size)).astype(np.int32))


def match_tags(
    comm: Comm, tagged: Array, entities: Array, names: dict[str, int]
) -> tuple[Array, Names]:
    """Find the marker of each of `entities`, and the markers of each tag. Collective.

    `tagged` has rows of nodes with a tag's number last. An entity in one group has that number as
    its marker, and each overlap of groups gets a new marker.
    """
    numbers = distinct(comm, tagged[:, -1])
    if not numbers:
        return np.full(len(entities), UNTAGGED, np.int32), {}
    keys, wanted = entity_keys(tagged[:, :-1]), entity_keys(entities)
    of_tags, of_wanted = meeting(comm, keys), meeting(comm, wanted)
    columns = np.searchsorted(numbers, of_tags.send(tagged[:, -1]))
    arrived = np.concatenate([of_tags.send(keys), of_wanted.send(wanted)])
    keys, rows = np.unique(arrived, return_inverse=True)
    # is_in[i, j] says whether entity i is in group j. Equal rows have equal sums of hashes.
    count = len(columns)
    is_in = csr_array((np.ones(count, bool), (rows[:count], columns)), (len(keys), len(numbers)))
    hashes = is_in @ scrambled(np.arange(len(numbers)))
    _, examples, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    local = [tuple(numbers[j] for j in row) for row in is_in[examples].tolil().rows]

    overlaps = sorted({groups for own in comm.allgather(local) for groups in own if groups[1:]})
    marker_of: dict[tuple[int, ...], int] = {(number,): number for number in numbers}
    marker_of |= {groups: marker for marker, groups in enumerate(overlaps, numbers[-1] + 1)}
    markers_of: Names = {}
    for groups, marker in marker_of.items():
        for number in groups:
            markers_of.setdefault(number, []).append(marker)
    named: Names = {
        name: markers_of[number] for name, number in names.items() if number in markers_of
    }
    markers = np.array([marker_of.get(groups, UNTAGGED) for groups in local], np.int32)
    return of_wanted.reply(markers[kinds[rows[count:]]]), named | markers_of
