"""This module reads an XDMF file's XML, and the arrays that the XML points to."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.parallel import Array
from hpc_asfem.text import decode

#: A share of the rows is given by a rank and the number of ranks.
Share = tuple[int, int]
#: The only rank has all rows.
WHOLE = (0, 1)
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class Document:
    """A document is an XDMF file whose references and internal includes are resolved."""

    def __init__(self, path: Path, share: Share) -> None:
        self.path, self._share = path, share
        text = re.sub(r"^\s*<\?xml.*?\?>", "", decode(path.read_bytes()))
        # Entities are written out once, so that none can expand into others.
        entities = dict(re.findall(r'<!ENTITY\s+(\w+)\s+"([^"<&]{0,500})"', text))
        text = re.sub(r"(?s)<!DOCTYPE[^>\[]*(\[.*?\])?\s*>", "", text, count=1)
        text = re.sub(r"&(\w+);", lambda match: entities.get(match[1], match[0]), text)
        try:
            self.root = ElementTree.fromstring(text.lstrip())
        except ElementTree.ParseError as error:
            raise InputError(
                f"{path.name} is truncated or damaged: it is not XML ({error}). Copy it again."
            ) from None
        includes = [
            (parent, child, self._included(child))
            for parent in self.root.iter()
            for child in parent
            if child.tag.endswith("include")
        ]
        for parent, child, targets in includes:
            place = list(parent).index(child)
            parent[place : place + 1] = targets

    def _included(self, include: Element) -> list[Element]:
        pointer = include.get("xpointer", "")
        if include.get("href"):
            raise InputError(f"it includes {include.get('href')}. Give that file itself.")
        if match := re.fullmatch(r"element\(/1((?:/\d+)+)\)", pointer):
            element = self.root
            for place in match[1].split("/")[1:]:
                element = element[int(place) - 1]
            return [element]
        path, _, last = pointer.removeprefix("xpointer(").removesuffix(")").rpartition("/")
        tags = re.findall(r"self::(\w+)", last)
        found = [self._find(f"{path}/{tag}") for tag in tags or [last]]
        return [element for element in found if element is not None]

    def _find(self, path: str) -> Element | None:
        # ElementTree counts [1] among all children of a name, and XPath among those that match.
        path = re.sub(r"\](\[1\])", "]", path.strip().removeprefix("/Xdmf"))
        return self.root.find(f".{path}")

    def items(self, parent: Element) -> list[Element]:
        items = []
        for item in parent.findall("DataItem"):
            if reference := item.get("Reference"):
                target = self._find((item.text or "") if reference == "XML" else reference)
                if target is None:
                    raise InputError(f"a <{parent.tag}> refers to a <DataItem> that is not there.")
                item = target
            items.append(item)
        if not items:
            raise InputError(f"a <{parent.tag}> lacks its <DataItem>. Write the file again.")
        return items

    def array(self, item: Element, rows: int | None = None, share: Share | None = None) -> Array:
        """Read an item's values, as `rows` rows if it has a multiple of that many numbers.

        The default `share` is the document's.
        """
        kind, storage = item.get("ItemType", item.get("Type", "Uniform")), item.get("Format", "XML")
        text, shape = (item.text or "").strip(), dimensions(item)
        if rows and math.prod(shape) % rows == 0:
            shape = [rows, math.prod(shape) // rows]
        rank, size = share or self._share
        wanted = slice(shape[0] * rank // size, shape[0] * (rank + 1) // size)
        if kind == "HyperSlab":
            selection, whole = (self.array(part, share=WHOLE) for part in self.items(item))
            values = whole[_slab(selection.reshape(3, -1))]
        elif kind == "Function" and item.get("Function", "").upper().startswith("JOIN"):
            parts = [self.array(part, share=WHOLE).ravel() for part in self.items(item)]
            values = np.column_stack(parts)
        elif kind != "Uniform":
            raise InputError(f"it has a <DataItem> of the type {kind}. Save it from ParaView.")
        elif storage == "HDF":
            return self._from_hdf5(text, shape, wanted)
        elif storage == "Binary":
            values = np.fromfile(
                self._beside(text), _dtype(item), math.prod(shape), offset=int(item.get("Seek", 0))
            )
        else:
            is_whole = _dtype(item).kind != "f" or not (
                item.get("DataType") or item.get("NumberType") or re.search(r"[.eEn]", text)
            )
            values = np.array(text.split(), float).astype(np.int64 if is_whole else float)
        return _shaped(values, shape, self.path.name)[wanted]

    def _beside(self, name: str) -> Path:
        for path in (self.path.parent / name, self.path.parent / Path(name).name):
            if path.is_file():
                return path
        raise InputError(f"its data file {name} is missing. Keep the files together.")

    def _from_hdf5(self, text: str, shape: list[int], wanted: slice) -> Array:
        import h5py  # Slow to import.

        # OpenGeoSys appends a selection to the name, as |start:stride:count:size.
        place, _, selection = text.partition("|")
        name, _, key = place.rpartition(":")
        # Lustre and NFS may lack locks, and a solver may still hold the file.
        with h5py.File(path := self._beside(name), "r", locking=False) as file:
            if key not in file:
                raise InputError(f"{path.name} lacks the array {key}. Write both files again.")
            data = file[key]
            if selection:
                data = data[_slab([part.split() for part in selection.split(":")[:3]])]
            if data.shape[0] == shape[0] and data.size == math.prod(shape):
                return data[wanted].reshape(-1, *shape[1:])
            return _shaped(np.asarray(data), shape, path.name)[wanted]


def dimensions(element: Element) -> list[int]:
    return [int(size) for size in element.get("Dimensions", "").split()]


def _slab(selection: Any) -> tuple[slice, ...]:
    """Convert three rows, of starts, strides and counts, to a slice for each axis."""
    triples = np.array(selection, int).T
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in triples)


def _shaped(values: Array, shape: list[int], name: str) -> Array:
    if values.size != math.prod(shape):
        raise InputError(
            f"an array in {name} has {values.size} numbers where {math.prod(shape)} are announced. "
            "Write the files again."
        )
    return values.reshape(shape)


def _dtype(item: Element) -> np.dtype:
    name = item.get("NumberType", item.get("DataType", "Float")).lower()
    size = 1 if "char" in name else item.get("Precision", "4")
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    return np.dtype(f"{order}{_KINDS.get(name, 'f')}{size}")
