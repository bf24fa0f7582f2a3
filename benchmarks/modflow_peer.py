"""The drifting plume in MODFLOW 6, on square cells with equal steps. Prints one JSON row.

Its time is that of the transport run alone, and its error is taken at the cells' centres.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from typing import Any

import numpy as np
from clouds import CLOUDS
from flopy import mf6

CLOUD, POROSITY = CLOUDS["drifting-plume"], 0.25


def _simulation(folder: str, steps: int, **solver: Any) -> Any:
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, perioddata=[(CLOUD.end, steps, 1)])
    mf6.ModflowIms(simulation, outer_maximum=100, inner_maximum=500, **solver)
    return simulation


def _seconds(simulation: Any) -> float:
    simulation.write_simulation(silent=True)
    began = time.perf_counter()
    if not simulation.run_simulation(silent=True)[0]:
        sys.exit("MODFLOW 6 has failed.")
    return time.perf_counter() - began


def _solve_flow(folder: str, grid: dict[str, Any], x: Any) -> None:
    heads = 10 - POROSITY * np.tensordot(CLOUD.velocity, x, 1)
    simulation = _simulation(folder, 1, outer_dvclose=1e-9, inner_dvclose=1e-10)
    model = mf6.ModflowGwf(simulation, save_flows=True)
    mf6.ModflowGwfdis(model, **grid)
    mf6.ModflowGwfic(model, strt=heads)
    mf6.ModflowGwfnpf(model, k=1, save_specific_discharge=True, save_saturation=True)
    is_edge = np.pad(np.zeros(np.subtract(heads.shape, 2), bool), 1, constant_values=True)
    held = [((0, *cell), heads[*cell]) for cell in np.argwhere(is_edge).tolist()]
    mf6.ModflowGwfchd(model, stress_period_data=held)
    records = [("HEAD", "ALL"), ("BUDGET", "ALL")]
    mf6.ModflowGwfoc(model, head_filerecord="heads", budget_filerecord="flows", saverecord=records)
    _seconds(simulation)


def main(cells: int, steps: int, scheme: str) -> None:
    size = CLOUD.box[1] / cells
    along, across = (np.arange(size / 2, length, size) for length in CLOUD.box)
    x = np.array(np.meshgrid(along, across[::-1]))
    grid = {"nrow": cells, "ncol": len(along), "delr": size, "delc": size, "top": 1, "botm": 0}
    with tempfile.TemporaryDirectory() as folder:
        _solve_flow(f"{folder}/flow", grid, x)
        # A linear scheme needs no second outer iteration.
        limits = {"outer_dvclose": 1e-4 if "tvd" in scheme else 1e9, "inner_dvclose": 1e-5}
        simulation = _simulation(
            f"{folder}/transport", steps, linear_acceleration="bicgstab", rcloserecord=1e9, **limits
        )
        model = mf6.ModflowGwt(simulation)
        mf6.ModflowGwtdis(model, **grid)
        mf6.ModflowGwtfmi(
            model, packagedata=[("GWFHEAD", "../flow/heads"), ("GWFBUDGET", "../flow/flows")]
        )
        mf6.ModflowGwtic(model, strt=CLOUD.exact(np.exp, x, 0))
        mf6.ModflowGwtmst(model, porosity=POROSITY, first_order_decay=True, decay=CLOUD.decay)
        mf6.ModflowGwtadv(model, scheme=scheme)
        mf6.ModflowGwtdsp(model, diffc=CLOUD.diffusion, xt3d_off=True)
        mf6.ModflowGwtssm(model)
        mf6.ModflowGwtoc(
            model, concentration_filerecord="u", saverecord=[("CONCENTRATION", "LAST")]
        )
        seconds = _seconds(simulation)
        u, exact = model.output.concentration().get_data()[0], CLOUD.exact(np.exp, x, CLOUD.end)
    error = np.linalg.norm(u - exact) / np.linalg.norm(exact)
    print(json.dumps({"seconds": seconds, "l2_error": float(error)}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, help="across the flow")
    parser.add_argument("steps", type=int)
    parser.add_argument("scheme", choices=("central", "upstream", "tvd", "utvd"))
    if not shutil.which("mf6"):
        sys.exit("mf6 is not on PATH. It is `modflow6` on conda-forge.")
    main(**vars(parser.parse_args()))
