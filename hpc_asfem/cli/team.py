"""The ranks that work. On a small mesh in time, more would only add latency to each step."""

from collections.abc import Callable
from typing import cast

from mpi4py import MPI

from hpc_asfem.cli.common import WORLD
from hpc_asfem.cli.stopping import SIGNALS
from hpc_asfem.grid import partition
from hpc_asfem.parallel import Comm, T, collectively

_SIGNAL_TAG = 7100


def first_size(work: float) -> int:
    """Steps exchange more often than a steady level does, so a rank needs twice the work."""
    return partition.Sharing(2 * partition.WORK_OF_A_PART).parts(WORLD, work)


def grown_size(size: int, work: float) -> int:
    """Setting up anew takes some tenths of a second, so a team grows fourfold or not at all."""
    return first_size(2 * work) if first_size(work) >= min(2 * size, WORLD.size) else size


def on_first_ranks(size: int, action: Callable[[Comm], T]) -> T:
    """Run an action on the first ranks, and give all the result of rank 0. Collective.

    The other ranks sleep, and pass on a signal that they get.
    """
    if size == WORLD.size:
        return action(WORLD)
    works, has_told = WORLD.rank < size, False
    comm = cast(Comm, WORLD.Split(0 if works else MPI.UNDEFINED))

    def pass_signal() -> None:
        nonlocal has_told
        if SIGNALS and not works and not has_told:
            WORLD.send(SIGNALS[0], 0, _SIGNAL_TAG)
            has_told = True

    with collectively(WORLD, slow=True, meanwhile=pass_signal):
        result = action(comm) if works else None
    return WORLD.bcast(result)


def first_signal() -> str:
    """Name the first signal that this rank has had, if any. Rank 0 also has the sleeping ranks'."""
    if WORLD.rank == 0 and WORLD.iprobe(tag=_SIGNAL_TAG):
        SIGNALS.append(WORLD.recv(tag=_SIGNAL_TAG))
    return SIGNALS[0] if SIGNALS else ""


def agreed(comm: Comm, reason: str = "") -> str:
    """Give all ranks one of their reasons to stop, or else an empty string. Collective."""
    return comm.allreduce(reason or first_signal(), MPI.MAX)
