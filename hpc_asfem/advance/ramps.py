"""How narrow the ramps that stand for switches are on a mesh."""

from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.model import Model
from hpc_asfem.model.unknowns import RAMP


def fit_ramps(model: Model, grid: Grid) -> None:
    """Narrow the ramps with the square of the mean cell size, so that they never limit a run's aim.

    Only the number of cells counts, which is the same on any ranks and after a resume. A steady
    goal may be far smaller than u, so its ramps narrow from the first mesh on. Otherwise they
    narrow only once the mesh could give more than the accuracy, as that costs Newton's steps.
    """
    cells, goal, power = grid.cell_map.size_global, model.problem.goal, 2 / model.dim
    accuracy = model.accuracy
    if model.binder.parameters:
        # A derivative sees a switch move only at the quadrature points that lie on its ramp. So the
        # ramp spans about two mean cells, which is many of those at the front.
        accuracy = min(2 * cells ** (-power / 2), 0.1) / RAMP
    elif goal and not model.span:
        accuracy *= min(model.given.cell_map.size_global / cells, 1) ** power
    elif not model.span or (goal and goal.accuracy):
        accuracy = min(accuracy, cells**-power)
    model.unknowns.set_ramps(accuracy)
