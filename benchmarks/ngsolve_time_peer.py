"""Plain Galerkin in NGSolve on a fixed mesh, with equal steps of SDIRK4. Prints one JSON row.

It is told the mesh and the steps, and has no estimate. Its time runs from the mesh to the end.
"""

import argparse
import json
import math
import time

import ngsolve as ng
from clouds import CLOUDS, Cloud
from ngsolve import meshes

_GAMMA = 0.25
_EARLIER_STAGES = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)


def _mesh(cloud: Cloud, across: int) -> ng.Mesh:
    counts = [round(across * length / min(cloud.box)) for length in cloud.box]
    make = meshes.MakeStructured2DMesh if len(counts) == 2 else meshes.MakeStructured3DMesh
    return make(
        False, *counts, mapping=lambda *x: tuple(map(math.prod, zip(x, cloud.box, strict=True)))
    )


def main(case: str, degree: int, cells: int, steps: int) -> None:
    cloud, began = CLOUDS[case], time.perf_counter()
    mesh = _mesh(cloud, cells)
    space = ng.H1(mesh, order=degree, dirichlet="left|bottom" if mesh.dim == 2 else "back")
    (u, v), shift, free = space.TnT(), steps / (_GAMMA * cloud.end), space.FreeDofs()
    form = (ng.CF(cloud.velocity) * ng.grad(u) + (cloud.decay + shift) * u) * v
    form += cloud.diffusion * ng.grad(u) * ng.grad(v)
    stage, mass = (ng.BilinearForm(f * ng.dx).Assemble().mat for f in (form, shift * u * v))
    inverse = (
        stage.Inverse(free, inverse="umfpack")
        if mesh.dim == 2
        else ng.GMRESSolver(stage, stage.CreateSmoother(free), printrates=False, tol=1e-5)
    )
    solution, x = ng.GridFunction(space), (ng.x, ng.y, ng.z)
    solution.Set(cloud.exact(ng.exp, x, 0), bonus_intorder=2)
    past, rhs, *gains = (solution.vec.CreateVector() for _ in range(2 + len(_EARLIER_STAGES)))
    for _ in range(steps):
        for weights, gain in zip(_EARLIER_STAGES, gains, strict=True):
            past.data = solution.vec
            for weight, earlier in zip(weights, gains, strict=False):
                past.data += (weight / _GAMMA) * earlier
            rhs.data = mass * past
            gain.data = inverse * rhs
            gain.data -= past
        solution.vec.data = past + gains[-1]
    seconds, exact = time.perf_counter() - began, cloud.exact(ng.exp, x, cloud.end)
    error, size = ng.Integrate(ng.CF(((solution - exact) ** 2, exact**2)), mesh, order=10)
    print(json.dumps({"seconds": seconds, "l2_error": math.sqrt(error / size)}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CLOUDS)
    parser.add_argument("degree", type=int)
    parser.add_argument("cells", type=int, help="along the shortest side")
    parser.add_argument("steps", type=int)
    ng.SetNumThreads(1)
    main(**vars(parser.parse_args()))
