"""Plain CIP: one solve in the trial space."""

from contextlib import closing

from hpc_asfem.assembly.operators import SquareAssembler
from hpc_asfem.linalg.petsc import Blocks
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Method, Solver


class PlainCip(Discretisation):
    """Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, solver: Solver) -> None:
        super().__init__(problem, method, solver)
        self._assembler = SquareAssembler(self.comm, self.data.domain, self.forms, self.subdivided)

    def assemble(self, system: System) -> Blocks:
        return self._assembler(system.layout)

    def solve(self, system: System, matrices: Blocks) -> Solution:
        plan = None if self.solver.name == "direct" else self.plan
        solver = SquareSolver(self.comm, matrices, plan, system.nodes)
        with closing(solver):
            (u,) = solver.solve(system.load, self.solver.rtol)
        solution = Solution(system, u, solver.iterations, solver.inner_iterations)
        if system.goal is not None:
            solution.goal = total(self.comm, system.goal[0] @ u) + system.goal_offset
        return solution
