"""A CGNS file is a tree of nodes, which is stored as HDF5 or as ADF."""

import mmap
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.parallel import Array

_ADF = b"ADF Database Version "
#: In an ADF file, the root node begins at this byte, and places count in blocks of this size.
_ROOT, _BLOCK = 266, 4096
#: A node's header has its name and label; the number of its children, the room for them and the
#: place of their table; and its data's type, rank, sizes, number of chunks and place.
_HEADER = struct.Struct("4x32s32s8s8s12s32s2s96s4s12s")
_TYPES = {"I4": "i4", "I8": "i8", "R4": "f4", "R8": "f8", "C1": "i1"}


class Node(NamedTuple):
    name: str
    label: str
    read: Callable[[], Array]
    """This function reads the node's numbers as a flat array."""
    children: Callable[[], list["Node"]]

    def all(self, *labels: str) -> list["Node"]:
        """List the nodes that are reached from here through children with these labels in turn."""
        found = [self]
        for label in labels:
            found = [child for node in found for child in node.children() if child.label == label]
        return found

    def texts(self, *labels: str) -> list[str]:
        """Read the text of each node that `all` finds."""
        return [_text(node.read().tobytes()) for node in self.all(*labels)]

    def arrays(self) -> dict[str, Array]:
        """Read the numbers of each child, by its name."""
        return {child.name: child.read() for child in self.children()}


@contextmanager
def opened(path: Path) -> Iterator[Node]:
    """Open a file of either form, and give its root node."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[4:25] == _ADF:
            yield _Adf(content).node(_ROOT)
            return
    import h5py  # Slow to import.

    with h5py.File(path, "r") as root:
        yield _of_group(root)


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("utf-8", "replace").strip()


def _of_group(group: Any) -> Node:
    def read() -> Array:
        return np.ravel(group[" data"]) if " data" in group else np.zeros(0, np.int8)

    def children() -> list[Node]:
        return [_of_group(group[name]) for name in group if not name.startswith(" ")]

    return Node(
        group.name.rpartition("/")[2], _text(bytes(group.attrs.get("label", b""))), read, children
    )


class _Adf:
    """ADF's version A writes places and sizes as hexadecimal text, and version B in binary."""

    def __init__(self, content: Any) -> None:
        self._content, self._is_text = content, content[25:26] == b"A"
        self._order = ">" if content[100:101] == b"B" else "<"

    def _numbers(self, raw: bytes, layout: str) -> list[int]:
        if not self._is_text:
            return list(struct.unpack(self._order + layout, raw))
        return [int(raw[start : start + 8], 16) for start in range(0, len(raw), 8)]

    def _place(self, raw: bytes) -> int:
        block, offset = self._numbers(raw, "qi")
        return block * _BLOCK + offset

    def node(self, place: int) -> Node:
        name, label, count, _, table, *data = _HEADER.unpack_from(self._content, place)

        def children() -> list[Node]:
            starts = (self._place(table) + 48 + 44 * index for index in range(int(count, 16)))
            return [self.node(self._place(self._content[at : at + 12])) for at in starts]

        return Node(_text(name), _text(label), partial(self._read, *data), children)

    def _read(self, kind: bytes, rank: bytes, sizes: bytes, count: bytes, first: bytes) -> Array:
        if _text(kind) not in _TYPES or not (chunks := int(count, 16)):
            return np.zeros(0, np.int8)
        content, starts = self._content, [self._place(first)]
        if chunks > 1:
            entries = (starts[0] + 16 + 24 * index for index in range(chunks))
            starts = [self._place(content[at : at + 12]) for at in entries]
        raw = b"".join(content[at + 16 : self._place(content[at + 4 : at + 16])] for at in starts)
        size = int(np.prod(self._numbers(sizes, "12q")[: int(rank, 16)]))
        return np.frombuffer(raw, self._order + _TYPES[_text(kind)], size)
