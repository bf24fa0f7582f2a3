"""Adaptive upwind dG in NGSolve on three problems. Prints one JSON row a level.

The start mesh, Dörfler's fraction and the clock are ours: time runs from the mesh's creation and
leaves out the exact errors.
"""

import argparse
import json
import math
import resource
import time
from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
import scipy.sparse
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu


def arc_layer() -> tuple[Any, Any, float, Any]:
    r = ng.sqrt(ng.x**2 + (ng.y + 1) ** 2)
    exact = ng.exp(0.1 * r * ng.atan2(ng.y + 1, ng.x)) * ng.atan((r - 1.5) / 0.01)
    mesh = MakeStructured2DMesh(quads=False, nx=10, ny=10, flip_triangles=True)
    return mesh, ng.CF(((ng.y + 1) / r, -ng.x / r)), 0.1, exact


def spiral() -> tuple[Any, Any, float, Any]:
    a = 4 * math.pi
    sin, cos = ng.sin(a * ng.z), ng.cos(a * ng.z)
    argument = 100 * (0.15**2 - (ng.x - 0.15 * cos - 0.45) ** 2 - (ng.y - 0.15 * sin - 0.5) ** 2)
    mesh = MakeStructured3DMesh(hexes=False, nx=8, ny=8, nz=8)
    return mesh, ng.CF((-0.15 * a * sin, 0.15 * a * cos, 1)), 0.0, 2 / (1 + ng.exp(-2 * argument))


def smooth_3d() -> tuple[Any, Any, float, Any]:
    exact = ng.sin(3 * ng.y - 1.5 * ng.x) * ng.cos(2 * ng.z - 0.6 * ng.x) * ng.exp(-0.5 * ng.x)
    return MakeStructured3DMesh(hexes=False, nx=8, ny=8, nz=8), ng.CF((1, 0.5, 0.3)), 0.5, exact


CASES = {"arc-layer": arc_layer, "spiral": spiral, "smooth-3d": smooth_3d}


def umfpack(_space: Any, matrix: Any, rhs: Any, solution: Any) -> None:
    solution.data = matrix.Inverse(inverse="umfpack") * rhs


def umfpack_without_zeros(space: Any, matrix: Any, rhs: Any, solution: Any) -> None:
    umfpack(space, matrix.DeleteZeroElements(1e-300), rhs, solution)


def sweep(_space: Any, matrix: Any, rhs: Any, solution: Any) -> None:
    """Along the flow the upwind matrix is block triangular, so its LU has almost no fill."""
    values, columns, starts = map(np.array, matrix.CSR())
    csr = scipy.sparse.csr_array((values, columns, starts.astype(columns.dtype)))
    csr.eliminate_zeros()
    order = np.argsort(connected_components(csr, connection="strong")[1], kind="stable")
    # The transpose of a CSR matrix is a CSC one at no cost.
    factors = splu(csr[order][:, order].T, "NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1)
    solution.FV().NumPy()[order] = factors.solve(rhs.FV().NumPy()[order], trans="T")


def gmres(space: Any, matrix: Any, rhs: Any, solution: Any) -> None:
    """With NGSolve's block Gauss-Seidel smoother."""
    matrix = matrix.DeleteZeroElements(1e-300)
    smoother = matrix.CreateBlockSmoother(space.CreateSmoothingBlocks(), GS=True)
    ng.solvers.GMRes(
        matrix,
        rhs,
        pre=smoother,
        x=solution,
        reltol=1e-5,
        maxsteps=2000,
        restart=40,
        printrates=False,
    )


SOLVERS: dict[str, Callable[..., None]] = {
    "sweep": sweep,
    "umfpack": umfpack,
    "umfpack-without-zeros": umfpack_without_zeros,
    "gmres": gmres,
}


def adapt(case: str, degree: int, target: float, solver: str, max_seconds: float) -> None:
    start, excluded = time.perf_counter(), 0.0
    mesh, velocity, reaction, exact = CASES[case]()
    velocity, exact = velocity.Compile(), exact.Compile()
    space = ng.L2(mesh, order=degree, dgjumps=True, autoupdate=False)
    u, v = space.TnT()
    flow = velocity * ng.specialcf.normal(mesh.dim)
    inflow = ng.IfPos(flow, 0, -flow)
    operator = ng.BilinearForm(space, check_unused=False)
    operator += ((velocity * ng.grad(u) + reaction * u) * v).Compile() * ng.dx
    upwinding = (u - u.Other()) * (inflow * v - ng.IfPos(flow, flow, 0) * v.Other())
    operator += upwinding.Compile() * ng.dx(skeleton=True)
    operator += (inflow * u * v).Compile() * ng.ds(skeleton=True)
    load = ng.LinearForm(inflow * exact * v * ng.ds(skeleton=True, bonus_intorder=8))
    solution = ng.GridFunction(space, autoupdate=False)
    residual = velocity * ng.grad(solution) + reaction * solution
    in_cells = (ng.specialcf.mesh_size * residual**2 / ng.Norm(velocity)).Compile()
    jumps = (
        inflow
        * (solution - solution.Other()) ** 2
        * ng.dx(element_boundary=True, bonus_intorder=2 * degree - 5)
    )
    cell_constants = ng.L2(mesh, order=0, autoupdate=False)
    mismatch = ng.LinearForm(
        inflow
        * (solution - exact) ** 2
        * cell_constants.TestFunction()
        * ng.ds(skeleton=True, bonus_intorder=8)
    )

    while True:
        operator.Assemble()
        load.Assemble()
        SOLVERS[solver](space, operator.mat, load.vec, solution.vec)
        squares = ng.Integrate(in_cells, mesh, order=2 * degree, element_wise=True).NumPy().copy()
        squares += ng.Integrate(jumps, mesh, element_wise=True).NumPy()
        squares += mismatch.Assemble().vec.FV().NumPy()

        pause = time.perf_counter()
        norms = ng.Integrate(ng.CF(((solution - exact) ** 2, exact**2)), mesh, order=2 * degree + 6)
        row = {"dofs": space.ndof, "l2_error": math.sqrt(norms[0] / norms[1])}
        row["seconds"] = pause - start - excluded
        row["peak_memory_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        print(json.dumps(row), flush=True)
        excluded += time.perf_counter() - pause
        if row["l2_error"] <= target or row["seconds"] > max_seconds:
            return

        descending = np.sort(squares)[::-1]
        threshold = descending[np.searchsorted(descending.cumsum(), 0.5 * squares.sum())]
        elements = mesh.ngmesh.Elements2D() if mesh.dim == 2 else mesh.ngmesh.Elements3D()
        elements.NumPy()["refine"] = squares >= threshold
        if mesh.dim == 3:
            mesh.ngmesh.Elements2D().NumPy()["refine"] = False
        mesh.Refine(mark_surface_elements=False)
        space.Update()
        cell_constants.Update()
        solution.Update()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("degree", type=int)
    parser.add_argument("target", type=float, help="the relative L2 error to stop at")
    parser.add_argument("--solver", choices=SOLVERS, default="sweep")
    parser.add_argument("--max-seconds", type=float, default=300)
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    adapt(**vars(parser.parse_args()))
