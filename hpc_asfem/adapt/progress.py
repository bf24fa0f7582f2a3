"""How far a run in time has come, besides its state. A checkpoint holds this as `control`."""

import copy
from dataclasses import asdict, dataclass, field
from typing import Any

from hpc_asfem.adapt.level import filled
from hpc_asfem.adapt.search import Pass, Search
from hpc_asfem.adapt.tolerances import ToleranceControl
from hpc_asfem.advance.controller import Controller
from hpc_asfem.advance.integrator import StepControl
from hpc_asfem.advance.trace import Trace
from hpc_asfem.estimators.accounts import Sums
from hpc_asfem.estimators.sizes import Sizes


@dataclass
class Effort:
    """What one leg of a projected run has needed."""

    own: list[int] = field(default_factory=list)
    enriched: list[int] = field(default_factory=list)
    """The lengths of the chains in the spaces of u and of u⁺, from the least shift on."""
    of_steps: float = 1.0
    """The factor on the tolerance of a single step."""


@dataclass
class Plan:
    """How to project on the present mesh. A checkpoint has this, so a resumed run does the same."""

    efforts: list[Effort] = field(default_factory=list)
    """What each leg has needed on the mesh before."""
    tightening: float = 1.0
    """A goal may ask for this factor on the tolerances."""
    meshes: int = 0
    """How often the given mesh has been refined, which `adapt.max_levels` limits."""


@dataclass
class Progress:
    """All that steers the next step, and all that has been summed over the earlier ones."""

    end: float
    sizes: Sizes
    control: ToleranceControl
    reported_until: float
    """A pass that has started again is silent up to this time."""
    planned_until: float
    """The mesh has been checked by rough steps up to this time."""
    baselines: list[float | None] | None = None
    """The baselines that the user has given, by species."""
    step_control: StepControl = field(default_factory=StepControl)
    sums: Sums = field(default_factory=Sums)
    missed: tuple[float, float] | None = None
    """The first output that misses the accuracy, and its error."""
    curve_errors: list[float] = field(default_factory=list)
    """In a run that takes steps, each curve's largest error so far that may exceed the accuracy."""
    missed_curve: tuple[str, float] | None = None
    """The curve that misses the accuracy by the most, and its error."""
    doubtful_curve: tuple[str, float] | None = None
    """The same in a run that takes steps, whose curves need not have the accuracy."""
    overshoots: dict[str, tuple[float, str]] = field(default_factory=dict)
    """The largest overshoot of each species, and its warning."""
    meshes_tried: int = 0
    """In a restart that comes before the first step, how many meshes have been found too coarse."""
    plan: Plan | None = None
    """It is None if the run takes steps, and is not projected."""
    search: Search | None = None
    """Where a goal steers, the search for the mesh and the steps."""

    def stored(self) -> dict[str, Any]:
        """Write this in the layout of a checkpoint, which docs/results.md describes."""
        stored = asdict(self)
        stored["pace"] = stored.pop("step_control")
        stored |= stored.pop("control")
        return stored

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Progress":
        """Read the layout of any release's checkpoints."""
        stored = copy.deepcopy(stored)
        steps = stored["pace"] | {"controller": Controller(**stored["pace"]["controller"])}
        steps["trace"] = Trace(**steps.get("trace", {}))
        if search := stored.get("search"):
            stored["search"] = Search(**search | {"passes": [Pass(**p) for p in search["passes"]]})
        if plan := stored.get("plan"):
            stored["plan"] = Plan(**plan | {"efforts": [Effort(**e) for e in plan["efforts"]]})
        stored["control"] = filled(ToleranceControl, stored)
        stored["step_control"] = StepControl(**steps)
        stored["sizes"] = Sizes(**stored["sizes"])
        stored["sums"] = Sums.restored(stored.get("sums", {}))
        return filled(cls, stored)
