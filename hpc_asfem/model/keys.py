"""The keys under which the user gave the data of one equation.

All equations are bound and checked by the same code, which knows their data by the keys of
`[equation]` and `[[boundary]]`. A message names the key that the user wrote in their place.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Keys:
    """Gives the user's key for a general one."""

    written: Mapping[str, str] = field(default_factory=dict)
    """For example, "flow.conductivity" for "equation.diffusion". The first that matches holds."""
    prefix: str = ""
    """This stands before any other key, to say which species a message is about."""
    own_entries: int | None = None
    """The boundary entries after this many are shared, so others may hide them without a fault."""

    def __call__(self, key: str) -> str:
        for general, written in self.written.items():
            if key == general or key.startswith(f"{general}."):
                return written + key.removeprefix(general)
        return self.prefix + key


def general_key(key: str) -> str:
    """The key of the same kind of datum in a problem without species, as for "species.A.source".

    The rules on what a datum may depend on are written for these.
    """
    key = re.sub(r"^species\.\w+: |^(species\.\w+|flow)\.(?=boundary)", "", key)
    return re.sub(r"^species\.\w+(?=\.(initial)?)", lambda m: "time" if m[1] else "equation", key)
