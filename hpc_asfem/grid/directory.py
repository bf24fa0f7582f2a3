"""Which ranks may hold a point, although no rank knows where all the others are."""

import numpy as np

from hpc_asfem.exchange import Route
from hpc_asfem.grid.grid import bounding_box
from hpc_asfem.parallel import Array, Comm


class Directory:
    """Space is cut into about one bin for each rank, and a rank knows the boxes in its bin.

    Every function here is collective.
    """

    def __init__(self, comm: Comm, box: Array) -> None:
        """`box` has the lowest and highest corner of this rank's part, or infinite ones."""
        self._comm, corners = comm, box[np.isfinite(box).all(axis=1)]
        self._low, high = bounding_box(comm, corners)
        self._shape = np.ones(len(high), int)
        while 2 * self._shape.prod() <= comm.size:
            self._shape[np.argmax((high - self._low) / self._shape)] *= 2
        self._widths = np.maximum(high - self._low, 1e-300) / self._shape
        bins = np.zeros(0, int)
        if len(corners):
            first, last = self._bins(corners)
            places = np.ix_(*map(range, first, last + 1))
            bins = np.ravel_multi_index(places, tuple(self._shape)).ravel()
        self._known = Route(comm, bins).send(np.tile([comm.rank, *box.ravel()], (len(bins), 1)))

    def _bins(self, points: Array) -> Array:
        return np.asarray(np.clip((points - self._low) / self._widths, 0, self._shape - 1), int)

    def candidates(self, points: Array) -> tuple[Array, Array]:
        """List each pair of a rank and the index of a point that lies in the rank's box."""
        comm, known = self._comm, self._known
        bins = np.unique(np.ravel_multi_index(tuple(self._bins(points).T), tuple(self._shape)))
        askers = Route(comm, bins).send(np.full(len(bins), comm.rank))
        answers = Route(comm, np.repeat(askers, len(known))).send(np.tile(known, (len(askers), 1)))
        near = np.unique(answers, axis=0)
        inside = [
            np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
            for low, high in near[:, 1:].reshape(-1, 2, points.shape[1])
        ]
        ranks = np.repeat(near[:, 0].astype(int), list(map(len, inside)))
        return ranks, np.concatenate([np.zeros(0, int), *inside])
