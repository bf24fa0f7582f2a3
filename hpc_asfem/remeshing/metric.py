"""The size, shape and direction of the next mesh's cells. Every function here is collective.

A vertex has a matrix A that maps the regular simplex of unit edges onto the cell wanted there.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import basix
import numpy as np

from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid, summed_at_nodes
from hpc_asfem.parallel import Array, total

# These are the measures of the regular triangle and tetrahedron with unit edges.
_UNIT_VOLUME = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}
# A cell is replaced by a number of cells within these limits, as an indicator says little about
# cells of a very different size.
_FEWEST, _MOST = 0.5, 30
# A level stretches a direction by at most this factor at constant volume, as the derivatives are
# only known on cells of the present shape.
_MOST_STRETCH = 2.5
# No edge is shorter than this share of the domain's size, as Mmg takes a shorter one for zero.
_SHORTEST = 1e-7
# The functions have a size of about 1, so a smaller change across a cell asks for no stretching.
_NOISE = 1e-9
# This many halvings of [0, 1000] find the factor of the counts to 1e-9.
_BISECTIONS = 40
# Beyond second derivatives the best shape has no closed form, and is approached in a few steps.
_SHAPE_STEPS = 4


def cell_counts(grid: Grid, squares: Array, decay: float, growth: float) -> Array:
    """Decide how many cells replace each one, to even out `squares` with `growth` times as many.

    A cell's square falls with the power `decay` of its volume.
    """
    shares = squares ** (1 / decay)
    cells = grid.cell_map.size_global
    shares /= total(grid.comm, shares) / cells or 1
    low, high = 0.0, 1e3

    def counts(factor: float) -> Array:
        return np.clip(factor * shares, _FEWEST, _MOST)

    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = total(grid.comm, counts(middle)) >= growth * cells
        low, high = (low, middle) if is_enough else (middle, high)
    return counts(high) * max(growth * cells / total(grid.comm, counts(high)), 1)


def metric(grid: Grid, functions: Sequence[Field], counts: Array, longest: Array) -> Field:
    """Compute the metric (A Aᵀ)⁻¹ at each cell's vertices, for functions whose size is about 1.

    `longest` bounds the edges in each owned cell.
    """
    dim, mean = grid.dim, _VertexMean(grid)
    directions, lengths, _ = np.linalg.svd(_shapes(grid, functions, mean, _MOST_STRETCH))
    volumes = 1 / (mean(counts / mean.volumes) * _UNIT_VOLUME[dim])
    lengths *= (volumes / lengths.prod(axis=1))[:, None] ** (1 / dim)
    limits, shortest = mean(longest), _SHORTEST * grid.diagonal()
    # Mmg takes lengths as linear within a cell, which gives fewer cells than the vertices ask for.
    for _ in range(2):
        maps = directions * _limited(lengths, shortest, limits)[:, None] @ directions.swapaxes(1, 2)
        made = mean.volumes / (np.linalg.det(maps[mean.nodes].mean(axis=1)) * _UNIT_VOLUME[dim])
        lengths *= (total(grid.comm, made) / total(grid.comm, counts)) ** (1 / dim)
    lengths = _limited(lengths, shortest, limits)
    tensors = directions / lengths[:, None] ** 2 @ directions.swapaxes(1, 2)
    return Field(tensors[mean.nodes].reshape(grid.owned, (dim + 1) * dim**2), 1, (dim, dim))


def elongation(grid: Grid, functions: Sequence[Field], weights: Array) -> float:
    """Estimate how many round cells one of the best shape replaces, as a geometric mean."""
    mean = _VertexMean(grid)
    lengths = np.linalg.svd(_shapes(grid, functions, mean, math.inf), compute_uv=False)
    logarithms = np.log(lengths / lengths[:, -1:]).sum(axis=1)[mean.nodes].mean(axis=1)
    return math.exp(total(grid.comm, weights * logarithms) / (total(grid.comm, weights) or 1))


def _shapes(grid: Grid, functions: Sequence[Field], mean: "_VertexMean", most: float) -> Array:
    """Find A up to a factor, stretching no direction of the present cells by more than `most`."""
    vertices = grid.vertices[: grid.owned, :, : grid.dim]
    offsets = vertices - vertices.mean(axis=1, keepdims=True)
    present = _power(mean(offsets.swapaxes(1, 2) @ offsets), 0.5)
    derivatives = [_transformed(_next_derivatives(grid, u, mean), present) for u in functions]
    return present @ _best_stretch(derivatives, most)


def _limited(lengths: Array, shortest: float, longest: Array) -> Array:
    """Clip the lengths, and lengthen the shorter directions by what the longer ones lose."""
    lengths, dim = lengths.copy(), lengths.shape[1]
    for axis in range(dim - 1):
        excess = np.maximum(lengths[:, axis] / longest, 1)
        lengths[:, axis + 1 :] *= excess[:, None] ** (1 / (dim - 1 - axis))
    return np.clip(lengths, shortest, longest[:, None])


class _VertexMean:
    """This averages values from all ranks' owned cells to the vertices, weighted by volume."""

    def __init__(self, grid: Grid) -> None:
        self._mesh, self.nodes, self.volumes = grid.mesh, grid.nodes[: grid.owned], grid.measures()

    def __call__(self, values: Array) -> Array:
        width = math.prod(values.shape[1:])
        rows = np.column_stack([values.reshape(len(values), width), np.ones(len(values))])
        weighted = rows * self.volumes[:, None]
        sums = summed_at_nodes(self._mesh, self.nodes, weighted[:, None])
        return (sums[:, :-1] / sums[:, -1:]).reshape(len(sums), *values.shape[1:])


def _next_derivatives(grid: Grid, u: Field, mean: _VertexMean) -> Array:
    """Recover the derivatives of order p + 1, from the slopes of the smoothed ones of order p."""
    dim = grid.dim
    vertices = grid.vertices[: grid.owned, :, :dim]
    inverse = np.linalg.inv(vertices[:, 1:] - vertices[:, :1]).swapaxes(1, 2)
    highest = np.tensordot(u.values[: grid.owned], _highest_derivatives(dim, u.degree), 1)
    at_corners = mean(_transformed(highest, inverse))[mean.nodes]
    return mean(np.einsum("cj...,cjk->c...k", at_corners[:, 1:] - at_corners[:, :1], inverse))


@functools.cache
def _highest_derivatives(dim: int, degree: int) -> Array:
    """Tabulate the highest derivatives of the reference basis, as (functions, dim, ..., dim)."""
    table = simplex.lagrange(dim, degree).basix_element.tabulate(degree, np.zeros((1, dim)))
    rows = [
        basix.index(*(axes.count(axis) for axis in range(dim)))
        for axes in itertools.product(range(dim), repeat=degree)
    ]
    return table[rows, 0, :, 0].T.reshape(-1, *[dim] * degree)


def _transformed(tensors: Array, matrices: Array) -> Array:
    """Convert tensors of derivatives to the derivatives along the columns of the matrices."""
    for _ in range(tensors.ndim - 1):
        tensors = np.einsum("cj...,cjk->c...k", tensors, matrices)
    return tensors


def _best_stretch(derivatives: Sequence[Array], most: float) -> Array:
    """Approach the map of constant volume under which the derivatives are smallest.

    Under this map they are equally large in all directions. For second derivatives H the map is
    |H|^(-1/2).
    """
    count, dim, order = *derivatives[0].shape[:2], derivatives[0].ndim - 1
    stretch = np.tile(np.eye(dim), (count, 1, 1))
    for _ in range(1 if order == 2 else _SHAPE_STEPS):
        shape = (count, dim, dim ** (order - 1))
        rows = (
            np.dstack([_transformed(each, stretch).reshape(shape) for each in derivatives]) / _NOISE
        )
        squares = rows @ rows.swapaxes(1, 2)
        floors = 1 + 1e-6 * np.einsum("cii->c", squares)
        stretch = stretch @ _power(squares + floors[:, None, None] * np.eye(dim), -0.5 / order)
        stretch /= np.linalg.det(stretch)[:, None, None] ** (1 / dim)
    directions, factors, _ = np.linalg.svd(stretch)
    needed = np.abs(np.log(factors)).max(axis=1, keepdims=True) / math.log(most)
    return directions * (factors ** (1 / np.maximum(needed, 1)))[:, None]


def _power(matrices: Array, exponent: float) -> Array:
    """Raise symmetric positive definite matrices to a power."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-15 * values[:, -1:])
    return vectors * values[:, None] ** exponent @ vectors.swapaxes(1, 2)
