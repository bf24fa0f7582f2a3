"""How the unknowns of a level are numbered, and the passage between vectors and cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.grid.grid import Grid
from hpc_asfem.parallel import Array, Comm

#: Pairs of slots (entities, sides) and their element tensors.
Chunks = Iterable[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Numbering:
    """A numbering is one block of unknowns. The owned ones come first, and then the ghosts.

    `cell_dofs` has the shape (cells, width).
    """

    comm: Comm
    cell_dofs: Array
    index_map: Any
    block_size: int = 1
    _repeated: dict[int, "Numbering"] = field(default_factory=dict, init=False)
    _vectors: dict[int, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, space: dolfinx.fem.FunctionSpace) -> "Numbering":
        """Take the numbering of a scalar DOLFINx space."""
        return cls(space.mesh.comm, space.dofmap.list, space.dofmap.index_map)

    @classmethod
    def cell_by_cell(cls, grid: Grid, width: int) -> "Numbering":
        """Number unknowns that belong to one cell each."""
        dofs = np.arange(len(grid.cell_markers) * width, dtype=np.int32)
        return cls(grid.comm, dofs.reshape(-1, width), grid.cell_map, width)

    @property
    def width(self) -> int:
        return self.cell_dofs.shape[1]

    def repeated(self, count: int) -> "Numbering":
        """Give the numbering that has `count` unknowns side by side in the place of each one."""
        if count > 1 and count not in self._repeated:
            self._repeated[count] = replace(self, block_size=self.block_size * count)
        return self._repeated.get(count, self)

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Find a cell, and a node of that cell, for each owned unknown."""
        slots = np.empty(self.local, np.int32)
        slots[self.cell_dofs.ravel()] = np.arange(self.cell_dofs.size, dtype=np.int32)
        return np.divmod(slots[: self.owned], self.width)

    @cached_property
    def owned(self) -> int:
        return self.index_map.size_local * self.block_size

    @cached_property
    def local(self) -> int:
        """Count the owned unknowns and the ghosts."""
        return self.owned + self.index_map.num_ghosts * self.block_size

    @property
    def size(self) -> int:
        return self.index_map.size_global * self.block_size

    @property
    def first(self) -> int:
        """Give the global index of the first owned unknown."""
        return self.index_map.local_range[0] * self.block_size

    def to_global(self, local: Array) -> Array:
        blocks, within = np.divmod(local.astype(np.int32), self.block_size)
        return self.index_map.local_to_global(blocks) * self.block_size + within

    def _exchange(self, shape: tuple[int, ...]) -> tuple[Any, Array]:
        """Give a ghosted vector for several functions, and a view of it with the unknowns last."""
        if (count := math.prod(shape)) not in self._vectors:
            self._vectors[count] = dolfinx.la.vector(self.index_map, self.block_size * count)
        vector = self._vectors[count]
        return vector, vector.array.reshape(self.local, *shape[::-1]).T

    def with_ghosts(self, owned: Array) -> Array:
        """Append the values of the ghosts to the owned ones, along the last axis. Collective."""
        if self.comm.size == 1:
            return owned
        vector, values = self._exchange(owned.shape[:-1])
        values[..., : self.owned] = owned
        vector.scatter_forward()
        return values.copy()

    def sum_to_owners(self, local: Array) -> Array:
        """Give the owned values, with the other ranks' values for them added in. Collective."""
        if self.comm.size == 1:
            return local
        vector, values = self._exchange(local.shape[:-1])
        values[:] = local
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return values[..., : self.owned].copy()


@dataclass(frozen=True)
class Space:
    """A space is a direct sum of blocks. Its vectors are lists of each block's owned values."""

    blocks: Sequence[Numbering]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    @property
    def offsets(self) -> list[int]:
        """List where each block begins among an element's basis functions."""
        return list(accumulate((block.width for block in self.blocks[:-1]), initial=0))

    @cached_property
    def local(self) -> int:
        """Give the length of a flat vector: each block's owned values and ghosts in turn."""
        return sum(block.local for block in self.blocks)

    @cached_property
    def cell_dofs(self) -> Array:
        """Give each cell's places in a flat vector."""
        starts = accumulate((block.local for block in self.blocks), initial=0)
        parts = [block.cell_dofs + start for block, start in zip(self.blocks, starts, strict=False)]
        return np.hstack(parts) if len(parts) > 1 else self.blocks[0].cell_dofs

    def sum_to_owners(self, flat: Array) -> Array:
        """Sum a flat vector over the ranks, and give each block's owned values in turn.

        Collective.
        """
        if len(self.blocks) == 1 or self.blocks[0].comm.size == 1:
            return self.blocks[0].sum_to_owners(flat)
        parts = np.split(flat, np.cumsum([block.local for block in self.blocks[:-1]]), axis=-1)
        owned = [block.sum_to_owners(part) for block, part in zip(self.blocks, parts, strict=True)]
        return np.concatenate(owned, axis=-1)

    def split(self, owned: Array) -> list[Array]:
        """Split the owned values by block, along the last axis."""
        return np.split(owned, np.cumsum([b.owned for b in self.blocks[:-1]], dtype=int), axis=-1)

    def on_cells(self, vector: Sequence[Array]) -> Array:
        """Gather a vector's coefficients as (cells, width), ghost cells included. Collective."""
        parts = [
            block.with_ghosts(values).take(block.cell_dofs)
            for block, values in zip(self.blocks, vector, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def assemble(self, chunks: Chunks, corners: int) -> list[Array]:
        """Sum element vectors into a vector of the space. Collective."""
        sums = np.zeros(self.local)
        for slots, vectors in chunks:
            np.add.at(sums, self.cell_dofs[slots.ravel() // corners].ravel(), vectors.ravel())
        return self.split(self.sum_to_owners(sums))
