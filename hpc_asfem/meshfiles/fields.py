"""A file's arrays become named fields here."""

import re
from collections.abc import Mapping

import numpy as np

from hpc_asfem.meshfiles.parts import MeshParts
from hpc_asfem.parallel import Array

#: A field of the cells gets this ending if one of the points has the same name.
BY_CELL = " (cells)"
_COMPONENT = re.compile(r"(.+?)[ _.:\[-]*([xyzXYZ0-3])\]?")
#: These sets of suffixes make a vector. A file may leave out a component in which it is flat.
_VECTORS = ("xyz", "xy", "xz", "yz", "012", "01", "123", "12")


def named_arrays(parts: MeshParts) -> dict[str, tuple[bool, list[Array]]]:
    """Map each field's name to whether it is given by cell, and to its columns.

    Arrays such as U_x and U_y also make the vector U.
    """
    found = {name: (False, arrays) for name, arrays in _with_vectors(parts.point_data).items()}
    for name, arrays in _with_vectors(parts.cell_data).items():
        found[name + BY_CELL if name in found else name] = (True, arrays)
    return found


def _with_vectors(arrays: Mapping[str, Array]) -> dict[str, list[Array]]:
    found = {name: [values] for name, values in arrays.items()}
    stems: dict[str, dict[str, Array]] = {}
    for name, values in arrays.items():
        if (match := _COMPONENT.fullmatch(name)) and values.shape[1:] in ((), (1,)):
            stems.setdefault(match[1], {})[match[2].lower()] = values.ravel()
    for stem, components in stems.items():
        if (present := "".join(sorted(components))) in _VECTORS:
            zero = np.zeros(len(components[present[0]]))
            suffixes = "xyz" if "z" in present else present
            found.setdefault(stem, [components.get(suffix, zero) for suffix in suffixes])
    return found
