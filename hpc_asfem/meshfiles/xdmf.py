"""XDMF as DOLFINx and meshio write it. Each rank reads its own rows of the HDF5 arrays."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.parts import (
    MeshParts,
    from_tagged_meshio,
    is_integral,
    simplex_dimension,
    tag_array_name,
)
from hpc_asfem.parallel import Array
from hpc_asfem.text import decode

_TAG_SUFFIXES = ("boundaries", "subdomains", "facets", "cells")
_MESHIO_NAMES = {
    "polyline": "line",
    "edge": "line",
    "polyvertex": "vertex",
    "tet": "tetra",
    "tri": "triangle",
}


def default_tag_files(path: Path) -> list[Path]:
    """Files such as NAME_boundaries.xdmf beside NAME.xdmf."""
    candidates = (path.with_stem(f"{path.stem}_{suffix}") for suffix in _TAG_SUFFIXES)
    return [candidate for candidate in candidates if candidate.is_file()]


def is_mixed(path: Path) -> bool:
    """Whether cells and facets share one list, which cannot be read in slices."""
    return any(_cell_type(topology) == "mixed" for topology in _root(path).iter("Topology"))


def read_mixed(path: Path) -> MeshParts:
    """The whole mesh."""
    return from_tagged_meshio(meshio.xdmf.read(path))


def read_xdmf(paths: Sequence[Path], rank: int, size: int) -> MeshParts:
    """One rank's share of the mesh in the first file, with the tags in all of them."""
    files = [_File(path, rank, size) for path in paths]
    main = files[0]
    meshes = [grid for grid in main.grids if grid.find("Geometry") is not None]
    if not meshes or (dim := max(map(main.dimension, meshes))) < 2:
        raise InputError("it has no grid of triangles or tetrahedra. Give the file with the cells.")
    grid = next(grid for grid in meshes if main.dimension(grid) == dim)
    geometry, nodes = main.child(grid, "Geometry"), main.nodes(grid)
    parts = MeshParts(main.rows(geometry).astype(float), nodes[:, : dim + 1])
    parts.curved = nodes.shape[1] > dim + 1

    for file in files:
        for tagged in file.grids:
            own = tagged.find("Geometry")
            if own is not None and own is not geometry and file is not main:
                points = file.rows(own)[:, :dim]
                if not np.array_equal(points, parts.points[:, :dim]):
                    raise InputError(
                        f"the tags in {file.path.name} refer to other nodes. Write both files "
                        "from one mesh, or set mesh.tag_files = [] to do without."
                    )
            file.read_attributes(tagged, grid, parts)
        file.read_names(parts)
    return parts


class _File:
    def __init__(self, path: Path, rank: int, size: int) -> None:
        self.path, self._rank, self._size = path, rank, size
        self._root = _root(path)
        self.grids = [grid for grid in self._root.iter("Grid") if grid.find("Grid") is None]

    def child(self, parent: ElementTree.Element, name: str) -> ElementTree.Element:
        found = parent.find(name)
        if found is None:
            raise InputError(f"a <{parent.tag}> lacks its <{name}>. Write the file again.")
        return found

    def dimension(self, grid: ElementTree.Element) -> int:
        return simplex_dimension(_cell_type(self.child(grid, "Topology")))

    def nodes(self, grid: ElementTree.Element) -> Array:
        return self.rows(self.child(grid, "Topology")).astype(np.int64)

    def rows(self, parent: ElementTree.Element) -> Array:
        """This rank's share of the rows of the element's data."""
        item = self.child(parent, "DataItem")
        shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
        share = slice(*(shape[0] * (self._rank + end) // self._size for end in (0, 1)))
        storage = item.get("Format", "XML")
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            if not (path := self.path.parent / name).is_file():
                raise InputError(f"its data file {path} is missing. Keep the two files together.")
            os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # Lustre may lack locks.
            with h5py.File(path, "r") as file:
                if file[dataset].shape[0] != shape[0]:
                    raise InputError(f"it does not match {path.name}. Write both files again.")
                return np.asarray(file[dataset][share])
        if storage != "XML":
            raise InputError(f"its data are in the format {storage}. Write them as HDF or XML.")
        whole = not re.search(r"[.eEn]", text) and parent.tag != "Geometry"
        return np.array(text.split(), np.int64 if whole else float).reshape(shape)[share]

    def read_attributes(
        self, grid: ElementTree.Element, main: ElementTree.Element, parts: MeshParts
    ) -> None:
        """Nodal fields, of which the last time step stays, and the tags of cells or facets."""
        arrays = {}
        for attribute in grid.findall("Attribute"):
            name, values = attribute.get("Name", ""), self.rows(attribute)
            if attribute.get("Center", "Node") == "Node":
                parts.point_data[name] = values
            elif is_integral(values):
                arrays[name] = values.ravel()
        if chosen := tag_array_name(arrays):
            owner = grid if grid.find("Topology") is not None else main
            parts.add_tags(self.nodes(owner)[:, : self.dimension(owner) + 1], arrays[chosen])

    def read_names(self, parts: MeshParts) -> None:
        """The names of Gmsh's groups, where meshio has kept them."""
        for note in self._root.iter("Information"):
            for dim, name, number in re.findall(r'dim="(\d)" key="(.*?)">(\d+)', note.text or ""):
                parts.names.setdefault(int(dim), {})[name] = int(number)


def _root(path: Path) -> ElementTree.Element:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", decode(path.read_bytes()))
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which are not read. Write them out.")
    return ElementTree.fromstring(text)


def _cell_type(topology: ElementTree.Element) -> str:
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower().partition("_")[0]
    return _MESHIO_NAMES.get(name, name)
