"""Rows of arrays between ranks. The cost grows with a rank's partners, not with all ranks.

Every function here is collective.
"""

import os

from mpi4py import MPI

import numpy as np

from hpc_asfem.parallel import Array, Comm, first_row

_COUNT_TAG, _ROWS_TAG = 7101, 7102
#: Numbers of rows by rank, in the order of the ranks.
Counts = dict[int, int]


class Route:
    """A route sends row i of an array to the rank `destinations[i]`, and carries replies back."""

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        ordered = destinations[self._order]
        (starts,) = np.nonzero(np.diff(ordered, prepend=-1))
        counts = np.diff(starts, append=len(ordered))
        self._sent = dict(zip(ordered[starts].tolist(), counts.tolist(), strict=True))
        self._received = _senders(comm, self._sent)

    def send(self, rows: Array) -> Array:
        """Send the rows, and give those that arrive here, in the order of their senders' ranks."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Return one row for each row received, to the place that it came from."""
        answers = self._exchange(rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def reply_with_lists(self, lengths: Array, *items: Array) -> tuple[Array, ...]:
        """Return a list for each row received. The lists have these lengths, and lie end to end.

        The route's destinations must be in ascending order.
        """
        answers = self.reply(lengths)
        sent, received = _totals(self._received, lengths), _totals(self._sent, answers)
        return answers, *(self._exchange(each, sent, received) for each in items)

    def _exchange(self, rows: Array, sent: Counts, received: Counts) -> Array:
        if self._comm.size == 1:
            return rows
        rows, requests = np.ascontiguousarray(rows), []
        result = np.empty((sum(received.values()), *rows.shape[1:]), rows.dtype)
        for post, rest, counts in (
            (self._comm.Irecv, result, received),
            (self._comm.Isend, rows, sent),
        ):
            for rank, count in counts.items():
                requests.append(post(rest[:count], rank, _ROWS_TAG))
                rest = rest[count:]
        MPI.Request.Waitall(requests)
        return result


def _totals(counts: Counts, lengths: Array) -> Counts:
    parts = np.split(lengths, np.cumsum([*counts.values()], dtype=int))
    return {rank: int(part.sum()) for rank, part in zip(counts, parts, strict=False)}


def _senders(comm: Comm, sent: Counts) -> Counts:
    """Find the ranks that send to this one, and their counts.

    Each rank enters a barrier once its own messages have been received.
    """
    if comm.size == 1:
        return sent
    requests = [comm.issend(count, rank, _COUNT_TAG) for rank, count in sent.items()]
    received, status, barrier = {}, MPI.Status(), None
    while barrier is None or not barrier.Test():
        if message := comm.improbe(tag=_COUNT_TAG, status=status):
            received[status.source] = message.recv()
        elif barrier is None and MPI.Request.Testall(requests):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()
    comm.Barrier()  # No rank may still be listening when the next route begins.
    return dict(sorted(received.items()))


def owners_of(comm: Comm, count: int, rows: Array) -> Array:
    """Find the rank that holds each global row, if each rank holds its `count` rows in turn.

    The rows are cut into equal blocks, and rank r answers the questions about block r.
    """
    first, block = first_row(comm, count), comm.allreduce(count) // comm.size + 1
    knowing = np.arange(first // block, (first + count - 1) // block + 1 if count else 0)
    starts, ranks = Route(comm, knowing).send(np.tile([first, comm.rank], (len(knowing), 1))).T
    route = Route(comm, rows // block)
    return route.reply(ranks[np.searchsorted(starts, route.send(rows), side="right") - 1])


class RowFetcher:
    """A fetcher reads rows by their global indices, from arrays that the ranks hold in turn."""

    def __init__(self, comm: Comm, count: int, wanted: Array) -> None:
        first = first_row(comm, count)
        local = wanted - first
        is_remote = (local < 0) | (local >= count)
        self._remote = np.flatnonzero(is_remote)
        self._route = Route(comm, owners_of(comm, count, wanted[self._remote]))
        self._served = self._route.send(wanted[self._remote]) - first
        self._local = np.where(is_remote, 0, local)
        self.count = count

    def __call__(self, rows: Array) -> Array:
        if self.count:
            result = rows.take(self._local, axis=0)
        else:
            result = np.empty((len(self._local), *rows.shape[1:]), rows.dtype)
        result[self._remote] = self._route.reply(rows[self._served])
        return result
