"""The solve for the block of the head."""

from contextlib import closing

import numpy as np

from hpc_asfem.advance.implicit import Implicit, Stage
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.blocks import Discrete
from hpc_asfem.model.darcy import Darcy, HeadSolver
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Operator


def head_solver(darcy: Darcy) -> HeadSolver:
    """Compile the head's equations for u and for u⁺. Collective, as is the solver."""
    both = Equations(darcy), Equations(darcy, is_enriched=True)

    def solve(equations: Equations, discrete: Discrete, time: float | None) -> Field:
        operator = Operator(equations, discrete, time)
        # A solve is accurate relative to its change, and heads vary little beside their mean.
        guess = np.full((1, operator.numbering.owned), darcy.mean_head)
        darcy.check_balance(operator.load(0, guess, time), time)
        with closing(Implicit(operator)) as solver:
            (head,) = operator.fields(solver.solve_linear((0,), guess, Stage(time), None))
        return head

    return lambda discrete, time: [solve(equations, discrete, time) for equations in both]
