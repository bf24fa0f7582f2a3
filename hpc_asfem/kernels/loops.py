"""Calls into the C files of this folder."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_asfem.kernels.cache import library
from hpc_asfem.parallel import Array, Comm

_FOLDER = Path(__file__).parent


class Loops:
    """This calls the functions of one C file, with whole numbers and contiguous arrays."""

    def __init__(self, comm: Comm, name: str = "loops", **sizes: int) -> None:
        """Load the library that CMake built, or compile one with `sizes` as macros. Collective."""
        macros = "".join(f"#define {macro} {size}\n" for macro, size in sizes.items())
        source = macros + source_of(f"{name}.c")
        self._library = _prebuilt(name) or library(comm, source, lambda: source)

    def call(self, name: str, *arguments: int | Array) -> int:
        """Call a function by name."""
        return getattr(self._library, name)(*map(_converted, arguments))

    def bound(self, name: str, *first: int | Array) -> Callable[..., Any]:
        """Prepare a function for many calls, with its first arguments fixed and kept alive."""
        function = functools.partial(getattr(self._library, name), *map(_converted, first))
        return lambda *rest, _kept_alive=first: function(*map(_converted, rest))


def address(array: Array) -> int:
    """Give the address of an array's first entry."""
    try:  # This is several times quicker than `ctypes.data`, but needs memory to write to.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


def addresses(structs: Sequence[Sequence[Array]]) -> Array:
    """Make a C array of structs that point at these arrays, which the caller keeps alive."""
    return np.array([[address(array) for array in struct] for struct in structs], np.uintp)


@functools.cache
def source_of(file: str) -> str:
    return (_FOLDER / file).read_text(encoding="utf-8")


@functools.cache
def _prebuilt(name: str) -> ctypes.CDLL | None:
    path = _FOLDER / f"libasfem_{name}.so"
    return ctypes.CDLL(str(path)) if path.exists() else None


def _converted(argument: int | Array) -> ctypes.c_void_p | ctypes.c_int64:
    if not isinstance(argument, np.ndarray):
        return ctypes.c_int64(argument)
    if not argument.flags.c_contiguous:
        raise ValueError("the C loops need contiguous arrays")
    return ctypes.c_void_p(address(argument))
