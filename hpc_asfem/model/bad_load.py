"""Which datum made the load vector not finite."""

from typing import NoReturn

import numpy as np

from hpc_asfem.assembly.integral import Integral, Regions
from hpc_asfem.errors import InputError, format_point
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import collectively


def report_bad_load(keys: Keys, load: Integral, snapshot: Snapshot, regions: Regions) -> NoReturn:
    """Raise an error that names the key and the place. Collective."""
    grid = snapshot.grid
    with collectively(grid.comm):
        for kind in ("cell", "boundary"):
            for slots, vectors in load.chunks(snapshot.cells, regions, [kind]):
                if len(bad := slots[~np.isfinite(vectors).all(axis=1), 0]):
                    key, data = "equation.source", "its data"
                    if kind == "boundary":
                        entry = snapshot.entries[grid.facets.boundary[:, 0] == bad[0]][0]
                        key, data = f"boundary[{entry}]", "its data, the velocity or the diffusion"
                    centre = grid.vertices[bad[0] // (grid.dim + 1)].mean(axis=0)[: grid.dim]
                    raise InputError(
                        f"{keys(key)}: {data} are not finite near {format_point(centre)}. Look "
                        "there for a division by zero or the root of a negative number."
                    )
    raise InputError("equation: the data overflow. Choose units that make them smaller.")
