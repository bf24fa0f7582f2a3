"""Fit the velocity and the dispersion of a column to its breakthrough curve.

    .venv/bin/python examples/fit_curve.py

Each measurement is a goal, and its sensitivities are one row of the Jacobian.
"""

import functools

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from scipy.optimize import least_squares

import hpc_asfem as asfem

# Hours, and the concentration 0.3 m down the column over that at its inlet. These are Ogata and
# Banks's formula for 0.05 m/h and 0.001 m²/h, to two digits.
MEASURED = {4: 0.17, 6: 0.57, 9: 0.91}

mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.8, 0.05)], (16, 1))
velocity, dispersion = (dolfinx.fem.Constant(mesh, 0.0) for _ in range(2))
inlet = asfem.Boundary(where=ufl.lt(ufl.SpatialCoordinate(mesh)[0], 1e-9), value=1)
goal = asfem.Goal(at=(0.3, 0.025), accuracy=1e-2, sensitivities=[velocity, dispersion])


@functools.cache
def model(*logarithms: float) -> tuple[list, list]:
    """The misfits, and their derivatives by the logarithms of the two parameters."""
    velocity.value, dispersion.value = values = np.exp(logarithms)
    misfits, slopes = [], []
    for time, measured in MEASURED.items():
        problem = asfem.Problem(
            mesh,
            (velocity, 0),
            0,
            dispersion,
            boundary=[inlet],
            time=asfem.Time(end=time),
            goal=goal,
        )
        *_, level = asfem.solve(problem, asfem.Method(degree=2))
        misfits.append(level.goal - measured)
        slopes.append(values * [*level.sensitivities.values()])
    return misfits, slopes


fit = least_squares(
    lambda x: model(*x)[0], np.log([0.04, 0.002]), lambda x: model(*x)[1], xtol=1e-3
)
if mesh.comm.rank == 0:
    print("velocity {:.3g} m/h, dispersion {:.2g} m²/h".format(*np.exp(fit.x)))
