"""How soon the averages claim a simulated response, and how often they claim one that is not there.

Each scan is looked at after every 2 s of it, as the console would.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from opmctl.analysis.triggers import read_triggers
from opmctl.devices.simulated_lab import load_scenario
from opmctl.recording.opening import open_recording
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import cleaning_of
from opmctl.signal.live_cleaning import LiveCleaning
from opmctl.signal.responses import Responses
from opmctl.simulation.scan import Plan, simulate

# The rig, the seconds, and what is truly there on TRIG1.
SCANS = {
    "finger": ("wearable13", 204, "power"),
    "listening": ("helmet50", 90, "evoked"),
    "nodding": ("wearable13", 90, None),
}


def watch(scenario: str, seed: int) -> tuple[float, bool]:
    """The trials until the true claim is first made, and whether any other ever is."""
    name, seconds, true = SCANS[scenario]
    rig, scene = load_rig(name), load_scenario(scenario)
    quick = rig.daq.model_copy(update={"rate_Hz": 300.0, "block_ms": 40.0})
    rig, trials, false = rig.model_copy(update={"daq": quick}), np.inf, False
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        simulate(rig, scene, Plan(seed, "hold", seconds, Path(folder)))
        recording = open_recording(folder)
        responses = Responses(LiveCleaning(recording.layout, cleaning_of(rig, recording.layout)))
        for pulse in read_triggers(recording).pulses:
            responses.add(pulse.name, pulse.start)
        for end in range(0, recording.n_samples, 600):
            responses.advance(
                end, lambda a, b: recording.read(a, b) if a >= 0 else None, frozenset()
            )
            for trigger, response in responses.results(frozenset()).items():
                for kind, result in (("evoked", response.evoked), ("power", response.power)):
                    if result.stands_out and (trigger, kind) == ("TRIG1", true):
                        trials = min(trials, result.kept)
                    elif result.stands_out:
                        false = True
    return trials, false


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(parser.parse_args().seeds)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for scenario, (_, _, true) in SCANS.items():
            trials, false = zip(*pool.map(partial(watch, scenario), seeds), strict=True)
            found = f"claimed after {sorted(trials)} trials; " if true else ""
            print(f"{scenario}: {found}another claim in {sum(false)} of {len(seeds)}", flush=True)


if __name__ == "__main__":
    main()
