"""Which ranks may hold a point."""

import numpy as np

from hpc_asfem.parallel import Array, Comm


class Directory:
    """Every rank knows the bounding box of each rank's part, which takes 48 bytes a rank."""

    def __init__(self, comm: Comm, box: Array) -> None:
        """`box` has the lowest and highest corner of this rank's part, or infinite ones.

        Collective.
        """
        self._boxes = np.empty((comm.size, *box.shape))
        comm.Allgather(box, self._boxes)

    def candidates(self, points: Array) -> tuple[Array, Array]:
        """List each pair of a rank and the index of a point that lies in the rank's box."""
        low, high = self._boxes.swapaxes(0, 1)
        least, most = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        (near,) = np.nonzero(((low <= most) & (least <= high)).all(axis=1))
        inside = [
            np.flatnonzero(((low[rank] <= points) & (points <= high[rank])).all(axis=1))
            for rank in near
        ]
        return np.repeat(near, list(map(len, inside))), np.concatenate([near[:0], *inside])
