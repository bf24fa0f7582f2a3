"""The bubble-enriched element."""

import functools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np

from hpc_asfem import compat
from hpc_asfem.grid import simplex


@functools.cache
def bubble_element(dim: int, degree: int, bubble_degree: int) -> Any:
    """Make a cell's basis of V, which has the bubbles and then the Lagrange functions of U.

    The bubbles are orthonormal and orthogonal to those that U already has.
    """
    cell, legendre = simplex.CELL_TYPES[dim], basix.PolynomialType.legendre
    points, weights = simplex.quadrature(dim, 2 * bubble_degree, basix.QuadratureType.gauss_jacobi)
    corners = simplex.barycentric(points)
    factors = basix.tabulate_polynomials(legendre, cell, bubble_degree - dim - 1, points)
    root = np.sqrt(weights / weights.sum())
    # The factors come in order of degree, so QR leaves the bubbles of U in the first columns.
    orthonormal, triangle = np.linalg.qr((factors * corners.prod(axis=1) * root).T)
    bubbles = (orthonormal * np.sign(np.diag(triangle))).T / root
    lagrange = simplex.basis_at(simplex.lagrange(dim, degree), corners).T
    basis = np.vstack([bubbles[math.comb(degree - 1, dim) :], lagrange])

    modes = basix.tabulate_polynomials(legendre, cell, bubble_degree, points)
    span = (basis * weights) @ modes.T
    # Basix takes time for each point at which the element could interpolate.
    nodes = np.ascontiguousarray(simplex.nodes(dim, bubble_degree)[:, 1:])
    dual = np.linalg.pinv(span @ basix.tabulate_polynomials(legendre, cell, bubble_degree, nodes)).T
    entities = basix.topology(cell)
    sites = [[np.zeros((0, dim))] * len(of_dim) for of_dim in entities[:-1]]
    moments = [[np.zeros((0, 1, 0, 1))] * len(of_dim) for of_dim in entities[:-1]]
    return compat.custom_element(
        cell,
        span,
        [*sites, [nodes]],
        [*moments, [np.ascontiguousarray(dual[:, None, :, None])]],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        degree,
        bubble_degree,
    )
