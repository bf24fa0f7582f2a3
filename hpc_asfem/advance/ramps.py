"""How narrow the ramps that stand for switches are on a mesh."""

from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.model import Model


def fit_ramps(model: Model, grid: Grid) -> None:
    """Narrow the ramps with the square of the mean cell size, so that they never limit a run's aim.

    Only the number of cells counts, which is the same on any ranks and after a resume. A steady
    goal may be far smaller than u, so its ramps narrow from the first mesh on. Otherwise they
    narrow only once the mesh could give more than the accuracy, as that costs Newton's steps.
    """
    cells, goal, power = grid.cell_map.size_global, model.problem.goal, 2 / model.dim
    accuracy = model.accuracy
    if goal and not model.span:
        accuracy *= min(model.given.cell_map.size_global / cells, 1) ** power
    elif not model.span or (goal and goal.accuracy):
        accuracy = min(accuracy, cells**-power)
    model.unknowns.set_ramps(accuracy)
