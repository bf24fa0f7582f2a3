"""Signs of life while a run has nothing else to say: a bar on a terminal, and lines in a log."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from hpc_asfem import environment

# A log gets a line after this many seconds of silence, and a bar is drawn after the second number.
_SILENCE_IN_A_LOG, _SILENCE_ON_A_TERMINAL = 7.0, 0.5
_TICK, _BAR_WIDTH = 0.25, 20
_ERASE = "\r\x1b[K"
#: Says what the run is doing, and what share of its time it has reached, if that is known.
Describer = Callable[[], tuple[str, float | None]]


class _Screen:
    """The two threads take turns in writing, and a line of text first takes the bar away."""

    def __init__(self) -> None:
        self._lock, self._has_bar = threading.RLock(), False
        self._last_line = time.perf_counter()

    @contextmanager
    def line(self) -> Iterator[None]:
        """Print one or more whole lines within this."""
        with self._lock:
            if self._has_bar:
                print(_ERASE, end="", flush=True)
            self._has_bar, self._last_line = False, time.perf_counter()
            yield

    def show(self, describe: Describer, started: float) -> None:
        # A launcher may pass for a terminal while it writes to a log.
        is_terminal = sys.stdout.isatty() and environment.launched_as()[1] == 1
        with self._lock:
            now = time.perf_counter()
            if now - self._last_line < (
                _SILENCE_ON_A_TERMINAL if is_terminal else _SILENCE_IN_A_LOG
            ):
                return
            activity, share = describe()
            text = f"{activity}; {now - started:.0f} s"
            if not is_terminal:
                with self.line():
                    print(f"working: {text}", flush=True)
                return
            if share is not None:
                text = f"[{'#' * int(share * _BAR_WIDTH):.<{_BAR_WIDTH}}] {text}"
            self._has_bar = True
            print(_ERASE + text[: shutil.get_terminal_size().columns - 1], end="", flush=True)


SCREEN = _Screen()


@contextmanager
def showing(describe: Describer) -> Iterator[None]:
    """Show the progress from a thread of its own, which makes no call of MPI."""
    started, is_over = time.perf_counter(), threading.Event()

    def watch() -> None:
        with suppress(OSError):  # The run itself will find that its output is closed.
            while not is_over.wait(_TICK):
                SCREEN.show(describe, started)

    with SCREEN.line():  # The silence counts from now.
        thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
        with SCREEN.line():
            pass
