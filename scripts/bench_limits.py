"""Field mapping, tracking and sensor calibration, scored on the true field at the head."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

from hardware_sim import truth
from hardware_sim.basics import Array
from hardware_sim.lab import Lab
from opmctl.commissioning.sensor_calibration import calibrate_sensors
from opmctl.commissioning.session import Session, nulled, phasors
from opmctl.commissioning.tuning import tune
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab, load_scenario
from opmctl.loop.loop import Loop
from opmctl.rig.load import load_rig
from opmctl.rig.schema import Rig
from opmctl.simulation.scan import Plan, simulate

PEAK = 10 ** (2.5 / 20)
TONES = np.array([0.01, 0.1, 0.3, 1, 2, 4, 7, 10, 14, 19, 25, 32, 43])
Figures = dict[str, float]


@contextmanager
def room(rig: Rig, seed: int, delay_ms: float = 3.0) -> Iterator[tuple[Session, Lab]]:
    still = load_scenario("still")
    sensors = still.sensors.model_copy(update={"delay_ms": delay_ms})
    lab = build_lab(rig, still.model_copy(update={"sensors": sensors}), seed)
    loop = Loop(simulated_devices(rig, lab, paced=False))
    with threadpool_limits(1), nulled(loop, lambda _: {}) as session:
        yield session, lab


def mapping(scenario: str, seed: int) -> Figures:
    result = simulate(load_rig("helmet50"), load_scenario(scenario), Plan(seed, "map", 2))
    after, best = result["after"]["head_rms_nT"], result["best_head_rms_nT"]
    return {"head rms, nT": after, "best, nT": best, "ratio": after / best}


def rejection(block_ms: float, seed: int) -> Figures:
    """A uniform field of many tones, in a direction drawn from the seed."""
    rig = load_rig("wearable13")
    rig = rig.model_copy(update={"daq": rig.daq.model_copy(update={"block_ms": block_ms})})
    with room(rig, seed) as (session, lab):
        ki, sfreq = tune(session, PEAK).ki, lab.equipment.sfreq
        direction = np.random.default_rng(seed).normal(size=3)
        direction /= np.linalg.norm(direction)
        # Slow tones are large, to stand far above the room's own drift; fast ones stay small.
        sizes, origin = np.clip(2e-11 / TONES, 1.5e-11, 2e-9), lab.n_samples

        def wave(first: int, n: int) -> Array:
            return sizes @ np.sin(
                2 * np.pi * np.outer(TONES, (first - origin + np.arange(n)) / sfreq)
            )

        lab.play(lambda first, n: np.outer([*direction, 0, 0, 0, 0, 0], wave(first, n)))
        session.run(2)
        first, currents = lab.n_samples, session.run(200)[session.loop.layout.picks("coil")]
        assert session.controller.state == "track" and not session.monitor.alarms
        points, weights = truth.head_ball()
        # The room's own drift is there too, so it is added to what the coils make.
        own = lab.room.courses((first + np.arange(currents.shape[1])) / sfreq)[1:-1]
        late = np.exp(-2j * np.pi * TONES * 0.001)  # from the write to the field
        given = phasors(wave(first, currents.shape[1])[None], TONES, sfreq)
        left = lab.coils.patterns(points) @ (phasors(currents, TONES, sfreq) * late)
        left += direction[:, None] * given + lab.room.patterns(points)[..., 1:-1] @ phasors(
            own, TONES, sfreq
        )
        decibels = -20 * np.log10(
            np.linalg.norm(left * weights[..., None], axis=(0, 1)) / np.abs(given[0])
        )
    return {
        "ki_per_s": ki,
        **{f"dB at {f:g} Hz": dB for f, dB in zip(TONES, decibels, strict=True)},
        "least dB": decibels.min(),
    }


def stability(seed: int) -> Figures:
    """Tuned at one end of the range of sensor delays, and run at both."""
    rig, gains, stable = load_rig("wearable13"), [], []
    for delay in (1.0, 10.0):
        with room(rig, seed, delay) as (session, _):
            gains.append(tune(session, PEAK).ki)
            session.controller.set_gains({"ki_per_s": gains[0]})
            session.run(10)
            stable.append(session.controller.state == "track" and not session.monitor.alarms)
    return {"ki_per_s at 1 ms": gains[0], "ki_per_s at 10 ms": gains[1], "stable": all(stable)}


def noise(fine: bool, seed: int) -> Figures:
    rig = load_rig("helmet50")
    if not fine:
        rig = rig.model_copy(
            update={"coils": [c.model_copy(update={"fine": None}) for c in rig.coils]}
        )
    with room(rig, seed) as (session, _):
        found = tune(session, PEAK)
    return {
        "added, %": 100 * found.added_noise("track"),
        "predicted, %": 100 * found.added_noise("predicted"),
    }


def calibration(seed: int) -> Figures:
    with room(load_rig("triaxial384"), seed) as (session, lab):
        fit = calibrate_sensors(session)
        gains, directions, positions = truth.scalp_sensors(lab)
    angles = np.degrees(np.arccos(np.minimum((fit.directions * directions).sum(axis=1), 1)))
    return {
        "gain, %": 100 * float(np.median(np.abs(fit.gains / gains - 1))),
        "direction, degrees": float(np.median(angles)),
        "position, mm": 1000 * float(np.median(np.linalg.norm(fit.positions - positions, axis=1))),
    }


PARTS: dict[str, Callable[[int], Figures]] = {
    "mapping-still": partial(mapping, "still"),
    "mapping-offset": partial(mapping, "offset"),
    "rejection-5ms": partial(rejection, 5.0),
    "rejection-10ms": partial(rejection, 10.0),
    "stability": stability,
    "noise-fine": partial(noise, True),
    "noise-coarse": partial(noise, False),
    "calibration": calibration,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        for name in args.only:
            rows = list(pool.map(PARTS[name], range(args.seeds)))
            print(f"{name:24}  median   least    most")
            for key in rows[0]:
                values = [row[key] for row in rows]
                print(
                    f"  {key:22}{np.median(values):8.3f}{min(values):8.3f}{max(values):8.3f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
