"""Wall time by phase."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpc_asfem.parallel import Comm, largest


class Clock:
    """Wall time by phase, as the slowest rank sees it."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.phases: dict[str, float] = {}
        #: The sum of all phases so far, other than the exact errors.
        self.seconds = 0.0
        self._timed = 0.0
        #: The phase that was begun last and has not ended.
        self.present = "output"

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time in a phase within this one counts for that one alone. Collective."""
        start, before = time.perf_counter(), self._timed
        outer, self.present = self.present, name
        yield
        self.present = outer
        elapsed = largest(self._comm, time.perf_counter() - start) - (self._timed - before)
        self._timed += elapsed
        self.phases[name] = self.phases.get(name, 0.0) + elapsed
        self.seconds += elapsed * (name != "errors")
