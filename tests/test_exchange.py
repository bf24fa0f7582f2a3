"""The sparse exchanges, against what a rank finds that has gathered everything."""

import numpy as np
import pytest
from support import WORLD

from hpc_asfem.exchange import Route, RowFetcher, owners_of
from hpc_asfem.grid.directory import Directory

pytestmark = [pytest.mark.partition, pytest.mark.parametrize("seed", range(8))]


def some(random, most):
    """A count that is often zero."""
    return int(random.integers(most) * (random.random() < 0.7))


def test_rows_arrive_in_the_order_of_the_ranks_and_come_back(seed):
    random = np.random.default_rng([seed, WORLD.rank])
    destinations = random.integers(WORLD.size, size=some(random, 9))
    rows = random.random((len(destinations), 2))
    route = Route(WORLD, destinations)
    everyone = WORLD.allgather((rows, destinations))
    arrived = route.send(rows)
    assert np.array_equal(arrived, np.vstack([r[d == WORLD.rank] for r, d in everyone]))
    assert np.array_equal(route.reply(-arrived), -rows)


def test_rows_are_found_at_their_owners(seed):
    random = np.random.default_rng([seed, WORLD.rank])
    own = random.random(some(random, 30) + (WORLD.rank == seed % WORLD.size))
    parts = WORLD.allgather(own)
    owners = np.repeat(np.arange(WORLD.size), list(map(len, parts)))
    wanted = random.integers(len(owners), size=some(random, 50))
    assert np.array_equal(owners_of(WORLD, len(own), wanted), owners[wanted])
    assert np.array_equal(RowFetcher(WORLD, len(own), wanted)(own), np.concatenate(parts)[wanted])


def test_the_directory_finds_every_box_that_holds_a_point(seed):
    random = np.random.default_rng([seed, WORLD.rank])
    corners = random.random((some(random, 9) + 5 * (WORLD.rank == 0), 3)) * [3, 1, 1]
    box = np.array([corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)])
    points = np.vstack([corners, random.uniform(-0.2, 3.2, (some(random, 99), 3))])
    found = Directory(WORLD, box).candidates(points)
    inside = [
        ((low <= points) & (points <= high)).all(axis=1) for low, high in WORLD.allgather(box)
    ]
    assert np.array_equal(found, np.nonzero(inside))
