"""The hard rooms, dead references and quiet tracking, scored on the true field."""

import argparse
import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from scipy.signal import welch
from threadpoolctl import threadpool_limits

from hardware_sim import truth
from hardware_sim.basics import Array
from opmctl.commissioning.session import phasors
from opmctl.daemon.monitor import Monitor
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab, load_scenario
from opmctl.loop.loop import Loop
from opmctl.messages.events import Alarm, AnyEvent, CoilsMoved
from opmctl.messages.states import RESTING, State
from opmctl.rig.load import load_rig
from opmctl.rig.schema import Place, Rig, TrackGains
from opmctl.units import NANO

QUIET_NT = 0.1
Figures = dict[str, float]  # "passed" is the verdict


class Scan:
    def __init__(self, rig: Rig, scenario: str, seed: int) -> None:
        self.lab = lab = build_lab(rig, load_scenario(scenario), seed)
        self.loop = Loop(simulated_devices(rig, lab, paced=False))
        self.monitor, self.events = Monitor(self.loop), list[AnyEvent]()
        self.states: set[State] = set()
        self.loop.start()
        self.loop.controller.start("track")
        while self.loop.controller.state not in RESTING:
            self.run(0)
        self.states = {self.loop.controller.state}
        self.nulling: Figures = {"null, s": lab.time}
        if rig.nulling.at == "head":
            self.nulling["at the head"] = self.monitor.nulling.field.nulled_at == "head"
            self.nulling["head rms, nT"] = truth.score(lab).head_rms / NANO
        points, weights = truth.head_ball()
        self.room_patterns = lab.room.patterns(points) * weights[..., None]
        self.coil_patterns = lab.coils.patterns(points) * weights[..., None]

    def run(self, seconds: float) -> Array:
        end, blocks = self.lab.time + seconds, list[Array]()
        while not blocks or self.lab.time < end:
            tick = self.monitor.observe(self.loop.step())
            assert tick.block
            blocks.append(tick.block.data)
            self.events += tick.events
            self.states.add(tick.nulling.state)
        return np.hstack(blocks)

    def field(self) -> Array:
        """Over the head, in nT, weighted so that the norm is the rms."""
        room = self.room_patterns @ self.lab.room.slow_courses(np.array([self.lab.time]))[:, 0]
        return np.asarray(room + self.coil_patterns @ self.lab.coils.felt) / NANO

    def distances(self, seconds: float, step: float) -> Array:
        """How far the field is from where it is now, every `step`."""
        start, end, found = self.field(), self.lab.time + seconds, []
        while self.lab.time < end:
            self.run(step)
            found.append(np.linalg.norm(self.field() - start))
        return np.array(found)

    @property
    def off(self) -> float:
        """How far the field is from what the references' set-points stand for, in nT."""
        return truth.beyond_references(self.lab, self.loop.controller.set_points) / NANO

    @property
    def untroubled(self) -> bool:
        """No alarm since the daemon began, and nothing but tracking since it was nulled."""
        return self.states == {State.TRACK} and not any(isinstance(e, Alarm) for e in self.events)


def disturbed(scenario: str, rig: Rig, seed: int) -> Figures:
    scan = Scan(rig, scenario, seed)
    lab, first = scan.lab, scan.lab.n_samples
    saturation, head = truth.SaturationCount(lab), truth.HeadField(lab)
    currents = scan.run(60 if scenario == "traffic" else 20)[scan.loop.layout.picks("coil")]
    figures = {**scan.nulling, "worst at head, nT": head.worst_rms / NANO}
    raised = 0.0
    if lines := lab.room.interference:
        hertz, sfreq = np.array([lines.mains_hz]), lab.equipment.sfreq
        courses = lab.room.line_courses((first + np.arange(currents.shape[1])) / sfreq)
        mains = scan.room_patterns @ phasors(courses, hertz, sfreq)
        late = np.exp(-2j * np.pi * hertz * 0.001)  # from the write to the field
        left = mains + scan.coil_patterns @ (phasors(currents, hertz, sfreq) * late)
        raised = 100 * float(np.linalg.norm(left) / np.linalg.norm(mains) - 1)
        figures["mains raised, %"] = raised
    return {"passed": scan.untroubled and not saturation.fraction and raised < 10, **figures}


def door(rig: Rig, seed: int) -> Figures:
    """The next two steps. The field is judged as soon as tracking is shown again."""
    scan = Scan(rig, "door", seed)
    lab, times, distances = scan.lab, [], []
    for start, end in [s for s in lab.room.steps[0].spans(lab.time + 150) if s[0] > lab.time][:2]:
        scan.run(end + 0.3 - lab.time)
        while scan.loop.controller.state != State.TRACK and lab.time < start + 25:
            scan.run(0.05)
        times.append(lab.time - start)
        distances.append(scan.off)
    took, off = max(times), max(distances)
    zeroed = scan.states & {State.ZEROING, State.CALIBRATING}
    passed = took < 20 and off < 0.1 and not zeroed and not scan.monitor.alarms
    return {"passed": passed, **scan.nulling, "tracking again, s": took, "off, nT": off}


def odd_rig(scenario: str, rig: Rig, seed: int) -> Figures:
    scan = Scan(rig, scenario, seed)
    scan.run(5)
    off, gains = scan.off, scan.monitor.nulling.gains
    assert gains
    passed = scan.untroubled and off < 0.1
    return {"passed": passed, **scan.nulling, "off, nT": off, "ki_per_s": gains.ki_per_s}


def dead_reference(rig: Rig, seed: int) -> Figures:
    """Each sensor in turn, and each channel alone, plugged in again between. Offsets reach 5 V."""
    scan, rng = Scan(rig, "still", seed), np.random.default_rng(seed)
    rows = scan.loop.layout.picks("ref")
    cases = [[row] for row in rows] + [rows[at : at + 2] for at in range(0, len(rows), 2)]
    named, moved, left = [], [], []
    for case in cases[seed % 3 :: 3]:
        scan.run(2)
        volts = rng.choice([0, rng.uniform(0.02, 0.1), rng.uniform(0.1, 5)], p=[0.2, 0.4, 0.4])
        scan.lab.inputs.unplugged = {row: volts * rng.choice([-1, 1]) for row in case}
        distances = scan.distances(5, 0)
        said = scan.monitor.alarms.get("references", "")
        shown = [row for row in rows if scan.loop.layout.channels[row].name in said]
        named.append(shown == case and scan.loop.controller.state == State.TRACK)
        moved.append(distances.max())
        left.append(distances[-1])
        scan.lab.inputs.unplugged = {}
        end = scan.lab.time + 10
        while scan.lab.time < end and (
            scan.monitor.alarms or scan.loop.controller.state != State.TRACK
        ):
            scan.run(0.1)
    passed = all(named) and max(moved) < 1 and max(left) < 0.2
    return {"passed": passed, "furthest, nT": max(moved), "after 5 s, nT": max(left)}


def quiet(scenario: str, rig: Rig, seed: int) -> Figures:
    """With no fine outputs. Noise is the mean power over 13-80 Hz, so that every move counts."""
    nulling = rig.nulling.model_copy(update={"track": TrackGains(quiet_nT=QUIET_NT)})
    coils = [coil.model_copy(update={"fine": None}) for coil in rig.coils]
    scan = Scan(rig.model_copy(update={"nulling": nulling, "coils": coils}), scenario, seed)
    layout = scan.loop.layout

    def noise(seconds: float) -> float:
        hertz, power = welch(scan.run(seconds)[layout.picks("meg")], layout.sfreq, nperseg=1024)
        band = (hertz >= 13) & (hertz <= 80) & (np.abs(hertz - layout.likely_mains_hz) > 4)
        return float(np.median(np.sqrt(power[:, band].mean(axis=1))))

    if scenario == "still":
        tracked = noise(40)
        scan.loop.controller.set_mode("hold")
        figure, limit, name = 100 * (tracked / noise(8) - 1), 10.0, "added noise, %"
    else:
        figure, limit, name = scan.distances(40, 0.05).max(), 0.2, "furthest, nT"
    moves = sum(isinstance(event, CoilsMoved) for event in scan.events)
    return {"passed": figure < limit and not scan.monitor.alarms, name: figure, "moves": moves}


PARTS: dict[str, Callable[[Rig, int], Figures]] = {
    **{name: partial(disturbed, name) for name in ("noisy", "traffic")},
    "door": door,
    **{name: partial(odd_rig, name) for name in ("walls", "slow-coils", "slow-sensors")},
    "dead-reference": dead_reference,
    **{f"quiet-{name}": partial(quiet, name) for name in ("still", "drifting")},
}


def one(part: str, name: str, at: Place | None, seed: int) -> Figures:
    rig = load_rig(name)
    nulling = rig.nulling.model_copy(update={"at": at or rig.nulling.at})
    with threadpool_limits(1):
        return PARTS[part](rig.model_copy(update={"nulling": nulling}), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rigs", nargs="+", default=["wearable13", "helmet50"])
    parser.add_argument("--at", choices=["references", "head"], help="in place of each rig's own")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        for part, rig in itertools.product(args.only, args.rigs):
            rows = list(pool.map(partial(one, part, rig, args.at), range(args.seeds)))
            failed = [seed for seed, row in enumerate(rows) if not row.pop("passed")]
            print(f"{part}, {rig}: {len(rows) - len(failed)} of {len(rows)} pass", failed or "")
            for key in rows[0]:
                values = [row[key] for row in rows]
                if key == "at the head":
                    print(f"  {key:20}{sum(values):8.0f} of {len(values)}")
                    continue
                spread = f"({min(values):.3g} to {max(values):.3g})"
                print(f"  {key:20}{np.median(values):8.3g} {spread}", flush=True)


if __name__ == "__main__":
    main()
