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

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Collective."""
        start = time.perf_counter()
        yield
        elapsed = largest(self._comm, time.perf_counter() - start)
        self.phases[name] = self.phases.get(name, 0.0) + elapsed
        self.seconds += elapsed * (name != "errors")
