"""No source is lost, however narrow it is."""

import math

import pytest
import ufl
from support import box, last_level

import hpc_asfem as asfem
from hpc_asfem import Adapt, Boundary, Problem, Species


def spike(x, place, width):
    """A Gaussian whose integral is one."""
    return ufl.exp(-(((x - place) / width) ** 2)) / (width * math.sqrt(math.pi))


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*limit of double precision:hpc_asfem.ProblemWarning")
@pytest.mark.parametrize("place", [0.5, 0.4371], ids=["on a vertex", "inside a cell"])
@pytest.mark.parametrize("width", [1e-5, 1e-10])
def test_a_spike_on_a_background_has_the_fluxes_of_a_point_source(place, width):
    domain, (x,) = box([1], 10)
    source = 1 + spike(x, place, width)
    problem = Problem(domain, diffusion=1, source=source, boundary=[Boundary(value=0)])
    level = last_level(problem, adapt=Adapt(accuracy=1e-2))
    assert level.balance.fluxes == pytest.approx({"left": 1.5 - place, "right": 0.5 + place}, 1e-4)


def test_a_spike_that_double_precision_cannot_hold_is_refused():
    domain, (x,) = box([1], 10)
    problem = Problem(domain, diffusion=1, reaction=1, source=spike(x, 0.4371, 1e-16))
    with pytest.raises(asfem.InputError, match=r"spike near \(0.4371\).*double precision"):
        last_level(problem)


@pytest.mark.mpi
def test_a_fast_rate_does_not_hide_a_spike_in_the_same_source():
    """In equilibrium B = A, and A is a tent with its peak at the spike."""
    domain, (x,) = box([1], 10)
    rate = 1e9 * (asfem.unknown(domain.mesh, "A") - asfem.unknown(domain.mesh, "B"))
    species = {
        "A": Species(
            diffusion=1, source=spike(x, 0.4371, 1e-6) - rate, boundary=[Boundary(value=0)]
        ),
        "B": Species(mobile=False, source=rate),
    }
    problem = Problem(domain, species=species, time=asfem.Time(end=10))
    level = last_level(problem, adapt=Adapt(accuracy=1e-2))
    assert level.species["B"].probe([[0.2]]) == pytest.approx([0.2 * (1 - 0.4371)], rel=1e-2)


def test_a_flat_source_zone_outside_the_mesh_is_refused():
    domain, (x,) = box([1], 10)
    problem = Problem(domain, reaction=1, source=ufl.conditional(x > 2, 1, 0))
    with pytest.raises(asfem.InputError, match="zero all over the mesh"):
        last_level(problem)
