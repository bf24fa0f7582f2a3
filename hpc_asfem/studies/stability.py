"""The discrete inf-sup constant, level by level."""

import math
from collections.abc import Iterator
from contextlib import closing

from hpc_asfem.adapt.loop import Run
from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.linalg.infsup import smallest_eigenvalue
from hpc_asfem.methods.minimisation import Minimisation


def stability(run: Run) -> Iterator[dict[str, float]]:
    """A row for each level of the run. The trial space has the test space's norm. Collective."""
    scheme = run.scheme
    if not isinstance(scheme, Minimisation):
        raise InputError('method.name: plain CIP has no test space. Use "bubble" or "dg".')
    element = scheme.forms.trial_element
    trial_gram = scheme.integral(scheme.forms.gram, [element, element])

    def eigenvalue(grid: Grid) -> float:
        system = scheme.system(grid)
        matrices = scheme.assemble(system)
        gram = BlockMatrix(Patterns(grid), system.trial, system.trial)
        gram.add(trial_gram.chunks(system.stage.cells, system.stage.regions()))
        with closing(scheme.linear_solver(system, matrices, "direct", weighted=False)) as solver:
            sizes = [block.owned for block in system.test.blocks]
            return smallest_eigenvalue(solver, solver.own(gram.release()[0, 0]), sizes)

    for level in run.levels():
        value = eigenvalue(level.state.grid)
        sizes = {"level": level.level, "cells": level.cells, "dofs": level.dofs}
        yield sizes | {"eigenvalue": value, "inf_sup": math.sqrt(value)}
