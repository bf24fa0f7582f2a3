"""The factors that turn differences between solutions into error figures.

Those that were calibrated were set on the trust benchmarks, and then checked with a fresh seed.
docs/accuracy.md and docs/goals.md have the effectivities that they give.
"""

# The L² estimate (benchmarks/trust.py).

#: ‖u⁺ - u‖ is multiplied by this, as the error of u⁺ is not quite orthogonal to that difference.
L2_SAFETY = 1.1
#: Where the squared error of u⁺ is more than this share of that of u, one more degree has gained
#: less than a factor of three, and the solution counts as rough.
ROUGH_CELL = 0.1
#: The estimate is right for singular points that go as r to this power. A crack has 0.5, so this
#: leaves room for the stronger points at which materials meet.
SINGULAR_EXPONENT = 0.3
#: The same power for a jump, which has just under half a derivative in L².
JUMP_EXPONENT = 0.5
#: A switch leaves a kink, where u⁺ has about half of u's error, and a flow carries that on.
AT_SWITCHES = 2
#: u is taken to have come this share of the mesh's diagonal, which is a third for random points.
WAY = 0.3

# Probes, integrals and fluxes (benchmarks/trust_numbers.py).

#: A number's difference between u⁺ and u is multiplied by this. It covers a u⁺ that has kept up to
#: a quarter of the error.
NUMBER_SAFETY = 1.3
#: A difference may vanish by chance. So a sum's figure is at least this share of the size that its
#: parts would add up to with random signs, and a point's this share of the cell's mean square.
COVER_OF_SUMS, COVER_OF_POINTS = 0.3, 0.5
#: What a well pumps is a flux, and far better than u beside it, so it needs far less cover.
COVER_OF_PUMPS = 0.01
#: Rounding and the solvers' tolerances leave up to this share of a number, in u and u⁺ alike.
LEAST_ERROR = 1e-9

# Errors in time (benchmarks/trust_time.py).

#: The error of whole steps over their distance from half steps, 2^k / (2^k - 1) at order k. This is
#: for order 2, to which stiff parts reduce the scheme.
RICHARDSON = 4 / 3
#: Errors in space and time may cancel, but their estimates not as exactly. So the two together are
#: at least this share of their root sum of squares.
LEAST_OF_BOTH = 0.6
#: An error of a growing mode's own size shifts it by only one e-folding time, so it counts this
#: much.
GROWING_WEIGHT = 0.25

# Goals (benchmarks/goals.py).

#: A goal's difference from that of u⁺, or of half steps, is multiplied by this. It covers a u⁺ that
#: has kept up to half of the error.
WEIGHT_OF_DIFFERENCE = 2.0
#: A goal's figure is at least this share of the last mesh's, carried over at the best rate.
WEIGHT_OF_PREVIOUS = 0.5
#: On the first mesh it is at least this share of the product of the two residuals' norms.
WEIGHT_OF_INDICATORS = 0.05
#: The corrected goal's figure is at least this share of the correction itself.
WEIGHT_OF_CORRECTION = 0.03
#: From this ratio of the errors at degrees p + 1 and p on, a higher degree converges no faster.
ROUGH_GOAL = 0.5
#: In the adjoint's indicator, degree p + 1 is taken to miss at least this share of the square that
#: degree p misses, and u⁺ to keep the second share of the errors of the flow and of zones' edges.
LEFT_OF_SURPLUS, LEFT_OF_DOUBTS = 0.02, 0.1
