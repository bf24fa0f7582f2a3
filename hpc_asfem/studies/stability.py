"""The discrete inf-sup constant, level by level."""

import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from hpc_asfem.adapt.run import Run
from hpc_asfem.assembly.matrices import BlockMatrix
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.linalg.infsup import smallest_eigenvalue
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.minimiser import Minimiser
from hpc_asfem.operators.operator import Operator


def stability(run: Run) -> Iterator[dict[str, float]]:
    """A row for each level of the run. The trial space has the test space's norm. Collective."""
    model, scheme = run.model, run.model.schemes[0]
    if model.span:
        raise InputError("time: this command is for steady cases. Remove the [time] table.")
    if model.is_coupled:
        raise InputError("equation: this command is for one linear equation. Use `run`.")
    if not scheme.minimises:
        raise InputError('method.name: plain CIP has no test space. Use "bubble" or "dg".')
    equations = Equations(model)
    trial_gram = scheme.integral(scheme.forms.gram, [scheme.forms.trial_element] * 2)

    def eigenvalue(grid: Grid) -> float:
        operator = Operator(equations, model.on(grid, None), None)
        snapshot, u = operator.discrete.given[0].snapshot, np.zeros((1, operator.numbering.owned))
        gram = BlockMatrix(operator.patterns, operator.trial, operator.trial)
        gram.add(trial_gram.chunks(snapshot.cells, snapshot.regions()))
        choices = {"direct": True, "take": True, "weighted": False}
        with closing(Minimiser(operator, (0,), u, None, 0, np.ones(1), **choices)) as minimiser:
            sizes, mass = [block.owned for block in operator.test.blocks], gram.release()[0, 0]
            return smallest_eigenvalue(minimiser.solver, minimiser.own(mass), sizes)

    for level in run.levels():
        value = eigenvalue(level.state.grid)
        sizes = {"level": level.level, "cells": level.cells, "dofs": level.dofs}
        yield sizes | {"eigenvalue": value, "inf_sup": math.sqrt(value)}
