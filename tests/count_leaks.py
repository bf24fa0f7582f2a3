"""Run under mpirun with a folder: counts communicators and PETSc objects over 200 tiny levels."""

import json
import re
import sys
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc
from support import case_levels

from hpc_asfem.output import checkpoint

WORLD = MPI.COMM_WORLD
OVERRIDES = [
    "mesh.cells=4",
    "adapt.max_levels=200",
    "adapt.fraction=1e-9",
    "adapt.growth=1",
    "goal={}",
    "solver.rtol=1e-3",
]


def highest_communicator():
    """Handles are reused, so this rises only if communicators are left behind."""
    copies = [WORLD.Dup() for _ in range(100)]
    highest = max(copy.py2f() & 0xFFFFF for copy in copies)
    for copy in copies:
        copy.Free()
    return highest


def live_petsc_objects(path):
    viewer = PETSc.Viewer().createASCII(str(path), comm=WORLD)
    PETSc.Log.view(viewer)
    viewer.destroy()
    WORLD.Barrier()
    counts = re.findall(r"(?m)^ *([A-Za-z ]+?) +(\d+) +(\d+)$", path.read_text())
    return {kind: int(made) - int(destroyed) for kind, made, destroyed in counts}


if __name__ == "__main__":
    PETSc.Log.begin()
    folder, counts = Path(sys.argv[1]), []
    for level in case_levels("arc-layer", *OVERRIDES):
        if level.level % 4 == 3:
            checkpoint.save(folder, level.restart, [level.row()], {})
        if level.level in (19, 199):
            counts.append(
                [highest_communicator(), live_petsc_objects(folder / f"{level.level}.log")]
            )
    if WORLD.rank == 0:
        (folder / "counts.json").write_text(json.dumps(counts))
