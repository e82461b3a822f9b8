"""Hours of tracking and recording through the daemon, unpaced: leaks, counters, the time axis."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from opmctl import Client
from opmctl.daemon.running import run_until_stopped
from opmctl.daemon.server import Daemon, Options
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab, load_scenario
from opmctl.loop.loop import Loop
from opmctl.messages.events import Trigger
from opmctl.recording.manifest import Label
from opmctl.recording.readers.own import OwnRecording
from opmctl.rig.load import load_rig

PORT = 7714
SFREQ = 80e6 / 13_333  # what NI makes of 6000 Hz


def watch(megabytes: dict[int, float], states: set[str], end: float) -> None:
    with Client(PORT, timeout=60) as client:
        while time.monotonic() < end:
            status = client.status()
            megabytes.setdefault(
                int(status["samples"] / SFREQ / 600), psutil.Process().memory_info().rss / 2**20
            )
            if status["samples"] > 90 * SFREQ and status["state"] != "ramping":
                states.update([status["state"], *status["alarms"]])
            time.sleep(1)
        client.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    parser.add_argument("--minutes", type=float, default=30, help="of real time, at most")
    parser.add_argument("--folder", type=Path, help="which needs 35 GB for each simulated hour")
    parser.add_argument("--block-ms", type=float, default=20)
    args = parser.parse_args()
    rig = load_rig("triaxial384")
    rig = rig.model_copy(update={"daq": rig.daq.model_copy(update={"block_ms": args.block_ms})})
    loop = Loop(
        simulated_devices(rig, build_lab(rig, load_scenario("drifting"), 0, SFREQ), paced=False),
    )
    loop.can_wait = True
    loop.controller.start("track")
    megabytes, states = dict[int, float](), set[str]()
    end = time.monotonic() + 60 * args.minutes
    threading.Thread(target=watch, args=(megabytes, states, end), daemon=True).start()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        daemon = Daemon(loop, Options(PORT, Path(folder), Label(), 3600 * args.hours))
        run_until_stopped(daemon)
        recording = OwnRecording(next(Path(folder).rglob("*_meg.bin")))
        intact = recording.checksum_matches()
    # The simulated stimulus computer pulses once a second, by its own clock.
    rises = [e.sample for e in recording.events if e == Trigger("TRIG1", True, sample=e.sample)]
    slip = np.array(rises) / recording.layout.sfreq - np.arange(len(rises))
    lost = daemon.status().lost_samples
    print(f"{recording.n_samples / SFREQ / 3600:.2f} simulated hours")
    print(f"{recording.n_samples} samples, {lost} lost; checksum matches: {intact}")
    print(f"States and alarms seen: {sorted(states)}")
    print(f"{len(rises)} pulses; the time axis slips by {np.ptp(slip) * SFREQ:.2f} samples at most")
    print("MB each ten simulated minutes:", *(f"{value:.0f}" for value in megabytes.values()))


if __name__ == "__main__":
    main()
