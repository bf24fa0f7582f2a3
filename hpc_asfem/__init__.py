"""Parallel adaptive stabilised finite elements for transport. See docs/api.md."""

import importlib
from typing import TYPE_CHECKING, Any

from hpc_asfem import environment
from hpc_asfem.errors import AsfemError, InputError, ProblemWarning, RunError
from hpc_asfem.settings import Adapt, Method, Solver

if TYPE_CHECKING:
    from hpc_asfem.adapt.level import Level
    from hpc_asfem.adapt.run import solve
    from hpc_asfem.groundwater import Exchange, Fixed, Flow, FlowBoundary, Package, Well
    from hpc_asfem.meshfiles.read import read_mesh
    from hpc_asfem.output.checkpoint import load_result
    from hpc_asfem.problem import (
        Boundary,
        Curve,
        Dispersion,
        Domain,
        Goal,
        Problem,
        Source,
        Species,
        Time,
        current_time,
        normal_velocity,
        time_series,
        unknown,
    )

__version__ = "0.1.0"
__all__ = [
    "Adapt",
    "AsfemError",
    "Boundary",
    "Curve",
    "Dispersion",
    "Domain",
    "Exchange",
    "Fixed",
    "Flow",
    "FlowBoundary",
    "Goal",
    "InputError",
    "Level",
    "Method",
    "Package",
    "Problem",
    "ProblemWarning",
    "RunError",
    "Solver",
    "Source",
    "Species",
    "Time",
    "Well",
    "current_time",
    "load_result",
    "normal_velocity",
    "read_mesh",
    "solve",
    "time_series",
    "unknown",
]

# Loaded on first use, so that `doctor`, `examples` and `plot` work without DOLFINx. The
# names that are not listed are those of `problem`.
_MODULES = {
    "Level": "adapt.level",
    "solve": "adapt.run",
    "read_mesh": "meshfiles.read",
    "load_result": "output.checkpoint",
    **dict.fromkeys(
        ["Exchange", "Fixed", "Flow", "FlowBoundary", "Package", "Well"], "groundwater"
    ),
}

environment.set_defaults()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'hpc_asfem' has no attribute {name!r}")
    importlib.import_module("mpi4py.MPI")  # The binary wheel needs it loaded first.
    return getattr(importlib.import_module(f"hpc_asfem.{_MODULES.get(name, 'problem')}"), name)
