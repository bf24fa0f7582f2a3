"""Signals and the wall-time budget, which end a run after the level or step that it is on."""

import atexit
import math
import os
import signal
import time
from types import FrameType

from hpc_asfem.environment import launched_as

STARTED = time.perf_counter()
#: The names of the signals that this rank knows of.
SIGNALS: list[str] = []


def watch_signals() -> None:
    """Note SIGTERM, SIGUSR1, SIGUSR2 and SIGINT. A second SIGINT interrupts at once."""

    def note(number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGINT and "SIGINT" in SIGNALS:
            raise KeyboardInterrupt
        if number == signal.SIGINT and launched_as()[0] == 0:
            os.write(2, b"stopping after this level or step; press Ctrl-C again to stop at once.\n")
        SIGNALS.append(signal.Signals(number).name)

    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT):
        signal.signal(number, note)
    # Python drops its handlers as it exits, and a late warning would then fail a finished run.
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        atexit.register(signal.signal, number, signal.SIG_IGN)


class Stopper:
    """A stopper gives a reason to stop once the wall time runs out, and else an empty string."""

    def __init__(self, wall_time: float | None) -> None:
        self._wall_time = math.inf if wall_time is None else wall_time
        self._last_time, self._last_dofs = time.perf_counter(), 0
        # A run that begins with no time left still ends a window, so that resuming it gets on.
        self._owes_a_level = self._last_time - STARTED > self._wall_time

    def before_step(self) -> str:
        """Call before each step in time."""
        return "" if self._owes_a_level else self.after_level(1)

    def after_level(self, dofs: int) -> str:
        """Call once at the end of each level, with its size. In time all count as of size 1."""
        now = time.perf_counter()
        growth = max(dofs / (self._last_dofs or dofs), 1)
        # The next level grows as this one did, and then needs time for its files.
        next_level = 1.5 * growth * (now - self._last_time)
        self._last_time, self._last_dofs, self._owes_a_level = now, dofs, False
        return "the wall-time budget" if now - STARTED + next_level > self._wall_time else ""
