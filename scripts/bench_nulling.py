"""How well and how quickly the standard imperfect room is nulled, scored on the true field."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from opmctl.devices.simulated_lab import load_scenario
from opmctl.rig.load import load_rig
from opmctl.simulation.scan import Plan, simulate

COLUMNS = (
    "Centre before, nT",
    "Centre after, nT",
    "dBx/dz before, nT/m",
    "dBx/dz after, nT/m",
    "Head rms after, nT",
    "Best possible, nT",
    "Seconds, measuring",
    "Seconds, stored",
    "Times real time",
)


def one_room(rig_name: str, scenario_name: str, seed: int) -> list[float]:
    rig, scenario = load_rig(rig_name), load_scenario(scenario_name)
    with tempfile.TemporaryDirectory() as folder:
        plan = Plan(seed, "hold", duration=1.0, calibration_path=Path(folder, "calibration.json"))
        first, again = simulate(rig, scenario, plan), simulate(rig, scenario, plan)
    before, after = first["before"], first["after"]
    return [
        before["field_nT"],
        after["field_nT"],
        before["dbx_dz_nT_per_m"],
        after["dbx_dz_nT_per_m"],
        after["head_rms_nT"],
        first["best_head_rms_nT"],
        first["null_time_s"],
        again["null_time_s"],
        first["speed"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rig", default="wearable13")
    parser.add_argument("--scenario", default="still")
    parser.add_argument("--seeds", type=int, default=20, help="runs seeds 0 to this less one")
    args = parser.parse_args()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = np.array(
            list(pool.map(partial(one_room, args.rig, args.scenario), range(args.seeds)))
        )
    print(f"{args.rig}, {args.scenario}, {args.seeds} seeds\n{'':22}  median   least    most")
    for name, values in zip(COLUMNS, rows.T, strict=True):
        print(f"{name:22}{np.median(values):8.3f}{values.min():8.3f}{values.max():8.3f}")
    if args.seeds >= 40:
        groups = rows[: args.seeds // 20 * 20, COLUMNS.index("dBx/dz after, nT/m")].reshape(-1, 20)
        print("Median dBx/dz after, for each 20 seeds:", np.median(groups, axis=1).round(2))


if __name__ == "__main__":
    main()
