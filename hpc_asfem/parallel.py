"""Collective errors and reductions."""

import operator
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from hpc_asfem.errors import AsfemError

Array = NDArray[Any]
Comm = MPI.Intracomm
T = TypeVar("T")


@contextmanager
def collectively(
    comm: Comm, slow: bool = False, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Raise on every rank the first `AsfemError` that any rank raises in the block. Collective.

    The block itself must not communicate on `comm`. If it is `slow` on some ranks, the others
    sleep, and wake now and then for `meanwhile`.
    """
    failure = None
    try:
        yield
    except AsfemError as error:
        failure = error
    if slow:
        arrival = comm.Ibarrier()
        while not arrival.Test():
            meanwhile()
            time.sleep(0.005)
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        raise comm.bcast(failure, root=first) from None


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and give all ranks its result or its error. Collective."""
    with collectively(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def abort(status: int, message: str = "") -> NoReturn:
    """End every rank from this one. If all have failed alike, rank 0 is the one to say so."""
    time.sleep(1.0 * (MPI.COMM_WORLD.rank > 0))
    if message:
        print(message, file=sys.stderr)
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
    MPI.COMM_WORLD.Abort(status)


def _report_and_abort(report: Callable[..., Any], kind: Any, error: Any, trace: Any) -> None:
    report(kind, error, trace)
    abort(getattr(error, "exit_status", 1))


def abort_on_uncaught_exceptions() -> None:
    """Keep the other ranks from waiting for ever on one that has raised."""
    is_installed = isinstance(sys.excepthook, partial) and sys.excepthook.func is _report_and_abort
    if MPI.COMM_WORLD.size > 1 and not is_installed:
        sys.excepthook = partial(_report_and_abort, sys.excepthook)


def reduce_array(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Entry by entry reduction of real numbers. Collective."""
    result = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: Comm, values: Any) -> float:
    """Sum of all ranks' values. Collective."""
    own = float(np.add.reduce(values, axis=None))
    return own if comm.size == 1 else float(reduce_array(comm, [own])[0])


def largest(comm: Comm, values: Any) -> float:
    """Maximum of all ranks' values; -inf if there are none. Collective."""
    own = float(np.asarray(values, float).max(initial=-np.inf))
    return own if comm.size == 1 else float(reduce_array(comm, [own], MPI.MAX)[0])


def smallest(comm: Comm, values: Any) -> float:
    """Minimum of all ranks' values; inf if there are none. Collective."""
    return -largest(comm, -np.asarray(values, float))


def distinct(comm: Comm, values: Array) -> list[Any]:
    """The few different values on all ranks, sorted. Collective."""
    values = np.ravel(values)
    values = np.append(values[:1], values[1:][values[1:] != values[:-1]])  # Runs are the rule.
    return sorted(comm.allreduce(set(np.unique(values).tolist()), operator.or_))


def first_row(comm: Comm, count: int) -> int:
    """Where this rank's rows begin, if the ranks hold them in turn. Collective."""
    return int(comm.exscan(count) or 0)
