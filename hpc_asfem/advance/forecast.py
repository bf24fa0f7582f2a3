"""A rough run by implicit Euler steps, which shows what size the solution will have."""

from collections.abc import Iterator

import numpy as np

from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.integrator import Integrator, TimeScheme
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.advance.tableau import EULER
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.events import joined
from hpc_asfem.state.state import State, U

# A size is needed only roughly, so Newton's method stops early and soon gives up.
_AIM = Aim(share=0.1, tolerance=1e-3, imbalance=1e-2, contraction=0.3, most_steps=15)
# After this many failures the forecast ends, and the last size stands for the rest of the run.
_MOST_FAILURES = 12


def rough_states(
    scheme: TimeScheme, integrator: Integrator, state: State
) -> Iterator[tuple[float, list[Field]]]:
    """Yield the time and a rough u at each stop and window's end, until Newton's method fails.

    Collective.
    """
    schedule, stepper = scheme.schedule, integrator.stepper(U)
    span, u = schedule.span, stepper.operator.owned(state.fields[U])
    ends = joined(schedule.stops, [np.linspace(span.start, span.end, WINDOWS + 1)], span)
    time, step, failures, scales = span.start, schedule.window, 0, Scales.none(len(u))
    for stop in ends[1:].tolist():
        while time < stop and failures < _MOST_FAILURES:
            scheme.check_stop()
            end, stepper.rate = schedule.end(time, step, stop, None), 0.0
            try:
                u = stepper.step(EULER, u, time, end, _AIM, scales).u
            except NoSolution:
                step, failures = (end - time) / 8, failures + 1
                continue
            time, step = end, 2 * step
            yield time, stepper.operator.fields(u)
