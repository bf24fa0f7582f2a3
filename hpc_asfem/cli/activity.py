"""What a run is doing at present, for the signs of life that `screen.py` shows."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpc_asfem.adapt.run import Run
from hpc_asfem.advance.integrator import Interrupted
from hpc_asfem.cli import team
from hpc_asfem.kernels.cache import BEFORE_COMPILING
from hpc_asfem.parallel import Comm

_WORDS = {
    "assemble": "assembling",
    "solve": "solving",
    "estimate": "estimating the errors",
    "l2": "estimating the errors",
    "errors": "finding the true errors",
    "refine": "making the next mesh",
    "output": "writing",
}


class Activity:
    """Follows a run from its first kernel on. `describe` may be called from another thread."""

    def __init__(self) -> None:
        #: It is None until the problem has been compiled.
        self.run: Run | None = None
        self._compiled = 0

    @contextmanager
    def on(self, comm: Comm) -> Iterator[None]:
        """Count the kernels that a team compiles, and let a signal end a set-up between two."""

        def before_compiling(own: Comm) -> None:
            self._compiled += 1
            run = self.run
            if own.size != comm.size:
                return
            if run is None and team.agreed(comm):
                raise Interrupted
            if run and run.clock.present == "setup" and run.model.span and run.should_stop():
                raise Interrupted

        BEFORE_COMPILING.append(before_compiling)
        try:
            yield
        finally:
            BEFORE_COMPILING.remove(before_compiling)
            self.run = None

    def describe(self) -> tuple[str, float | None]:
        """Say what is being done, and what share of its time the present pass has reached."""
        run = self.run
        if run is None or (words := _WORDS.get(run.clock.present)) is None:
            return "setting up" + f", with {self._compiled} kernels compiled" * bool(
                self._compiled
            ), None
        if (span := run.model.span) is None:
            return words, None
        time, cells = run.stepping.time, f"on {run.cells:,} cells"
        if time == span.start:
            return f"{words} {cells}", None
        return f"{words} at t = {time:.4g} {cells}", (time - span.start) / (span.end - span.start)
