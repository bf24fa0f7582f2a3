"""What a site model adds to a `Problem`: its flow, wells, exchanges and source zones.

With species, a `value` may be a mapping from their names.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from numbers import Real
from typing import Any

from hpc_asfem.errors import InputError
from hpc_asfem.settings import check_flag

FLOW_CONDITIONS = ("head", "inflow", "transfer")


def check_label(key: str, name: Any) -> None:
    """Refuse a name that could not head a column or name a file."""
    letters = "".join(c for c in str(name) if not unicodedata.category(c).startswith("M"))
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w .+-]{0,99}", letters):
        raise InputError(
            f"{key}: got {name!r:.60}. Give it one of letters, digits, spaces and _ . + -"
        )


@dataclass(frozen=True, kw_only=True)
class FlowBoundary:
    """A `head`, an `inflow` for each unit of area, or one of `transfer` (`ambient` - head)."""

    on: Any = None
    where: Any = None
    head: Any = None
    inflow: Any = None
    transfer: Any = None
    ambient: Any = None
    key: InitVar[str] = "flow.boundary"
    """What messages call this entry."""

    def __post_init__(self, key: str) -> None:
        if sum(getattr(self, kind) is not None for kind in FLOW_CONDITIONS) != 1:
            raise InputError(f"{key}: give it one of `head`, `inflow` and `transfer`.")
        if (self.transfer is None) != (self.ambient is None):
            raise InputError(f"{key}: `transfer` and `ambient` go together. Give the other too.")


@dataclass(frozen=True, kw_only=True)
class Flow:
    """Steady Darcy flow, b = -K∇h. Facets without an entry in `boundary` are closed."""

    conductivity: Any
    boundary: Sequence[FlowBoundary] = ()
    recharge: Any = 0
    """Water added for each unit of the mesh's own measure: its area in 2D, its volume in 3D."""
    value: Any = 0
    """u of that water."""
    takes: bool = True
    """Whether a negative recharge takes u along. If not, the solute stays, as in evaporation."""
    key: InitVar[str] = "flow"
    """What messages call this entry."""

    def __post_init__(self, key: str) -> None:
        check_flag(f"{key}.takes", self.takes)
        if not self.takes and isinstance(self.recharge, Real) and float(self.recharge) >= 0:
            raise InputError(
                f"{key}.takes: it has no effect, because flow.recharge is not negative. Remove it."
            )


@dataclass(frozen=True, kw_only=True)
class Well:
    """A point, or with `to` a screen, that adds `water` in unit time. If negative, it pumps."""

    name: str
    at: Sequence[float]
    water: Any
    to: Sequence[float] | None = None
    value: Any = 0
    """u of the water that is injected."""
    key: InitVar[str] = "well"
    """What messages call this entry."""

    def __post_init__(self, key: str) -> None:
        # A point source that has become a well is named by its key.
        if not re.fullmatch(r"source\[\d+\]", str(self.name)):
            check_label(f"{key}.name", self.name)


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """Water that a given velocity gains and loses, in a unit of volume and time."""

    name: str
    gain: Any = 0
    loss: Any = 0
    value: Any = 0
    """u of what is gained. With None it is the u that is there, as for water from storage."""
    auxiliaries: Mapping[str, Any] = field(default_factory=dict)
    """Values that a `Package` may choose by name."""
    takes: bool = True
    """Whether the water that is lost takes u along. If not, the solute stays."""


@dataclass(frozen=True, kw_only=True)
class StoredFlow:
    """What a flow model's results hold besides its grid."""

    velocity: Any
    thickness: Any
    exchanges: Sequence[Exchange]
    sinks: Sequence[str] = ()
    """The names of the exchanges that by their nature only take water, such as drains."""


@dataclass(frozen=True, kw_only=True)
class Package:
    """What an exchange of the domain's `StoredFlow` brings in: a `value` or an `auxiliary`."""

    name: str
    value: Any = None
    auxiliary: str | Mapping[str, str] | None = None
    takes: bool | None = None
    """Whether the water that leaves takes u along. By default it does as in MODFLOW's transport."""
    key: InitVar[str] = "package"
    """What messages call this entry."""

    def __post_init__(self, key: str) -> None:
        if self.value is not None and self.auxiliary is not None:
            raise InputError(f"{key}: give it either `value` or `auxiliary`.")
        if self.value is None and self.auxiliary is None and self.takes is None:
            raise InputError(f"{key}: give it either `value` or `auxiliary`, or `takes`.")


@dataclass(frozen=True, kw_only=True)
class Fixed:
    """u is held at `value` in the cells with a tag in `on`, and there at the points `where`."""

    value: Any
    on: Any = None
    where: Any = None
    name: str | None = None
    """In the balance. By default its one tag, or else fixed_0 and so on."""
    key: InitVar[str] = "fixed"
    """What messages call this entry."""

    def __post_init__(self, key: str) -> None:
        if self.on is None and self.where is None:
            raise InputError(f"{key}: it has no place. Give it `on` or `where`.")
