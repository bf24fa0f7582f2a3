"""The Gaussian clouds of cases/drifting-plume.toml and puff.toml, for the peers in time."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cloud:
    """The coefficients are divided by the capacity. The box begins at the origin."""

    box: tuple[float, ...]
    start: tuple[float, ...]
    velocity: tuple[float, ...]
    diffusion: float
    decay: float
    spread: float
    end: float

    def exact(self, exp: Any, x: Any, time: float) -> Any:
        spread = self.spread + 4 * self.diffusion * time
        offsets = zip(x, self.start, self.velocity, strict=False)
        distance2 = sum((s - s0 - b * time) * (s - s0 - b * time) for s, s0, b in offsets)
        height = (self.spread / spread) ** (len(self.box) / 2)
        return height * exp(-distance2 / spread - self.decay * time)


CLOUDS = {
    "drifting-plume": Cloud((400, 200), (60, 70), (2e-6, 5e-7), 1e-6, 5e-9, 100, 1.2e8),
    "puff": Cloud((800, 400, 400), (200, 200, 200), (2, 0, 0), 4, 0, 1800, 150),
}
