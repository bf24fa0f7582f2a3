"""The length of the next step, by Gustafsson's predictive controller as SciPy's Radau has it."""

import math
from dataclasses import dataclass

# These limits on the change of a step are the usual ones, as in SciPy's Radau.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4
# A step that could grow by less than this stays, and so do the factors of its matrices.
_HOLD = 1.3


@dataclass
class Controller:
    """Chooses steps by their local errors, which are given in units of the tolerance."""

    step: float = 0.0
    """The next step to try, or zero before the first."""
    last_step: float = 0.0
    last_error: float = 0.0
    """The error of the last accepted step; zero if one has been rejected since."""

    def accepts(self, length: float, error: float, order: int) -> bool:
        error = max(error, 1e-10)
        factor = _SAFETY * error ** (-1 / order)
        if not error <= 1:
            self.shorten(length, max(_LEAST_FACTOR, factor))
            return False
        if self.last_error and length >= self.step / 2:
            factor *= min(1, length / self.last_step * (self.last_error / error) ** (1 / order))
        was_rejected = self.last_step and not self.last_error
        factor = min(max(factor, _LEAST_FACTOR), 1 if was_rejected else _MOST_FACTOR)
        # A step that was cut short to land on a time says little about a longer one.
        if length < self.step / 2 and factor >= 1:
            self.last_step, self.last_error = length, 1e-10
            return True
        self.step = (
            max(self.step, length) if _SAFETY <= factor < _HOLD else rounded_step(factor * length)
        )
        self.last_step, self.last_error = length, max(error, 1e-2)
        return True

    def shorten(self, length: float, factor: float) -> None:
        self.step, self.last_step, self.last_error = rounded_step(factor * length), length, 0.0


def rounded_step(length: float, in_octave: int = 8) -> float:
    """Round down to one of a few lengths in each octave, which keeps the solver's noise out."""
    return float(2 ** (math.floor(in_octave * math.log2(length) + 1e-3) / in_octave))
