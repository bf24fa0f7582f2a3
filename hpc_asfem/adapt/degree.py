"""Which degree reaches an accuracy soonest. Every function here is collective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_asfem.adapt.marking import even_counts, indicator_decay
from hpc_asfem.capacity import cost_of_a_cell
from hpc_asfem.errors import notify
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.model import Model
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.settings import MAX_DEGREE, Adapt

# A level with this many unknowns costs about what it does to set up another degree.
_CHEAP = 5000
# Meshes that grow by 2.5 each time cost 1 / (1 - 1/2.5) times their last.
_LEVELS = 1.6
# A higher degree must promise this gain, as the forecast is no better than that.
_WORTHWHILE = 1.3
# Advice on the degree is given after this many microseconds of work, if it promises a factor of 3.
_NOTICEABLE, _MUCH = 1e6, 3
# Real meshes have this many times the cells of those that even out the error.
_CAUTION = 1.5
# This share of the mean indicators steadies the ratio of two that are small by chance.
_BLEND = 0.3


def unknowns(cells: float, dim: int, degree: int) -> float:
    """About how many unknowns a mesh has for one species."""
    return cells * degree**dim / math.factorial(dim)


def most_unknowns(adapt: Adapt, model: Model) -> float:
    """Give the most unknowns that one species may have within `max_dofs`.

    The minimiser has at least two dofs for each.
    """
    return adapt.max_dofs / len(model.names) / (1 + model.schemes[0].minimises)


def first_degree(cells: int, dim: int, accuracy: float, most_dofs: int) -> int:
    """The best degree grows by about one for every two digits that are wanted.

    A large mesh takes less, down to what could meet the accuracy if u made a single swing.
    """
    degree = min(max(1 + math.ceil(-math.log10(accuracy) / 2), 5 - dim), MAX_DEGREE)
    decay = min(0.5 / unknowns(cells, dim, 1) ** (1 / dim), 0.5)
    while degree > 1 and (
        3 * (size := unknowns(cells, dim, degree)) > most_dofs
        or (size > _CHEAP and decay**degree <= accuracy)
    ):
        degree -= 1
    return degree


@dataclass(frozen=True)
class Outlook:
    """What other meshes and degrees would give. Arrays are squared errors by owned cell."""

    grid: Grid
    degree: int
    squares: Array
    enriched: Array
    """The squared errors with one degree more."""
    excess: float
    """The error over its aim."""

    def squares_at(self, degree: int) -> Array:
        """Each further degree is taken to gain as much as the first."""
        sums = reduce_array(self.grid.comm, [self.squares.sum(), self.enriched.sum()])
        own, enriched = _BLEND * sums / self.grid.cell_map.size_global
        ratios = np.minimum((self.enriched + enriched) / (self.squares + own + 1e-300), 1)
        return self.squares * ratios ** (degree - self.degree)

    def growth(self, degree: int, least: float = 1) -> float:
        """Give the factor by which the cells must multiply to meet the aim at this degree.

        The new mesh spreads the error evenly, and at least `least` cells replace each present one.
        """
        comm, squares = self.grid.comm, self.squares_at(degree)
        excess = self.excess * math.sqrt(total(comm, squares) / (total(comm, self.squares) or 1))
        if excess <= 1 and least == 1:
            return 1.0
        counts = even_counts(comm, squares, excess, indicator_decay(degree, self.grid.dim))
        return total(comm, np.maximum(counts, least)) / int(self.grid.cell_map.size_global)

    def costs(self, most_unknowns: float) -> dict[int, float]:
        """Give the cost of the rest of the run by degree, in units of a level like this one."""
        dim, cells = self.grid.dim, self.grid.cell_map.size_global
        growths = {
            degree: self.growth(degree)
            for degree in range(self.degree, MAX_DEGREE + 1)
            if degree == self.degree or unknowns(cells, dim, degree) <= most_unknowns
        }
        unit = cost_of_a_cell(dim, self.degree)
        return {
            degree: min(growth**2, _LEVELS * growth) * cost_of_a_cell(dim, degree) / unit
            for degree, growth in growths.items()
        }

    def advise(self, model: Model, levels: int) -> None:
        """Say so if a higher degree would have reached the present error much sooner.

        The run must have taken some seconds, in about so many levels or steps like its last.
        """
        cells, dim, alike = self.grid.cell_map.size_global, self.grid.dim, replace(self, excess=1)
        work = levels * cells * cost_of_a_cell(dim, self.degree) * len(model.names)
        may_gain = model.method.is_guarded and self.degree < MAX_DEGREE and work > _NOTICEABLE
        if not (may_gain and total(self.grid.comm, self.squares) > 0):
            return
        given_cells = model.given.cell_map.size_global
        costs = [
            (alike.growth(degree, 0) * _CAUTION + given_cells / cells) * cost_of_a_cell(dim, degree)
            for degree in range(self.degree + 1, MAX_DEGREE + 1)
        ]
        if _MUCH * min(costs) < cost_of_a_cell(dim, self.degree):
            notify(
                "a higher degree would reach this accuracy several times sooner: set "
                'method.degree = "auto".'
            )

    def best_degree(self, most_unknowns: float, in_time: bool = False) -> int:
        """Choose the degree that would end the run soonest.

        A run in time is roughest in its first steps and holds more for each unknown, so it needs a
        larger gain to change, and a further one for each degree.
        """
        costs = self.costs(most_unknowns)
        costs[self.degree] /= _WORTHWHILE * _CAUTION**in_time
        for degree in range(self.degree + 2, max(costs) + 1) if in_time else ():
            costs[degree] *= _WORTHWHILE ** (degree - self.degree - 1)
        return min(costs, key=costs.__getitem__)
