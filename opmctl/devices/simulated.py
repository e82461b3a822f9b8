"""The simulator behind the device interfaces. Only volts and sensor reports pass through."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware_sim.converters import quantise
from hardware_sim.equipment import CoilSpec, Equipment, SensorSpec
from hardware_sim.lab import Lab
from hardware_sim.motion_capture import RATE_HZ, capture, export_motion
from hardware_sim.scenario import DriftSettings, RoomSettings, Scenario
from opmctl.aliases import Array, Json
from opmctl.devices.base import Devices, Pose
from opmctl.devices.daq import daq_devices
from opmctl.devices.pacing import Pacer
from opmctl.devices.plug_ins import require_listed_channels
from opmctl.devices.quspin.analogue import QzfmOutput
from opmctl.errors import InputError, suggest
from opmctl.messages.sensors import SensorAction, SensorReport, SensorState
from opmctl.rig.schema import Rig
from opmctl.rig.shipped import locate
from opmctl.rig.wiring import inputs, outputs, sensor_channels
from opmctl.textfiles.settings import read_toml, refuse_newer, validate
from opmctl.textfiles.tables import read_table
from opmctl.units import MILLI


def load_scenario(name_or_path: str | Path) -> Scenario:
    path = locate("scenario", name_or_path)
    content = read_toml(path)
    refuse_newer(content, Scenario().format_version, path)
    scenario = validate(Scenario, content, path)
    wires = {name: str(path.parent / file) for name, file in scenario.coils.wires.items()}
    return scenario.model_copy(update={"coils": scenario.coils.model_copy(update={"wires": wires})})


def _read_wires(path: Path) -> tuple[Array, ...]:
    rows = read_table(path, ("loop", "x_m", "y_m", "z_m"))
    loops = [
        np.array([[row.number(f"{axis}_m") for axis in "xyz"] for row in points])
        for _, points in itertools.groupby(rows, lambda row: row["loop"])
    ]
    if not loops or not all(len(loop) > 3 and np.allclose(loop[0], loop[-1]) for loop in loops):
        raise InputError(f"{path}: each loop must end at the point where it began.")
    if not 0.1 < np.abs(np.vstack(loops)[:, 2]).min() < 10:
        raise InputError(f"{path}: the wires must lie to either side of the head, in metres.")
    return tuple(loops)


def build_lab(rig: Rig, scenario: Scenario, seed: int, sfreq: float | None = None) -> Lab:
    require_listed_channels(rig)
    names = [coil.name for coil in rig.coils]
    for name in (*scenario.coils.disconnected, *scenario.coils.wires):
        if name not in names:
            raise InputError(
                f'The scenario names an unknown coil, "{name}". {suggest(name, names)}'
            )
    coils = tuple(
        CoilSpec(
            c.name,
            c.term,
            c.strength,
            c.mA_per_V * MILLI,
            c.limit_mA * MILLI,
            c.fine.mA_per_V * MILLI if c.fine else None,
            _read_wires(Path(scenario.coils.wires[c.name]))
            if c.name in scenario.coils.wires
            else None,
        )
        for c in rig.coils
    )
    equipment = Equipment(
        sfreq or rig.daq.rate_Hz, _sensor_specs(rig), coils, len(rig.triggers), rig.daq.mains_Hz
    )
    return Lab(equipment, scenario, seed)


def replay_lab(rig: Rig, strengths: Sequence[float]) -> Lab:
    """An empty room for a recorded field to fill, with coils as strong as those that are given."""
    nothing = dict.fromkeys(RoomSettings.model_fields, 0.0)
    room = RoomSettings.model_validate({**nothing, "field_nT": [0.0] * 3})
    lab = build_lab(rig, Scenario(room=room, drift=DriftSettings(rms_pT=0)), seed=0)
    lab.coils.idealise(np.array(strengths))
    lab.set_head(lab.head)  # which works the coupling out afresh
    return lab


def simulated_devices(rig: Rig, lab: Lab, paced: bool) -> Devices:
    devices = daq_devices(rig, SimulatedDaq(rig, lab, paced), SimulatedSensors(rig, lab))
    return replace(devices, tracker=SimulatedTracker(lab) if rig.tracker else None)


def save_motion(lab: Lab, path: Path, first_sample: int, n_samples: int) -> None:
    """What the cameras saw during a recording, if there was anything to see."""
    if lab.head.moves:
        start = first_sample / lab.equipment.sfreq
        export_motion(lab, start, start + n_samples / lab.equipment.sfreq, path)


def simulation_provenance(scenario: Scenario, seed: int) -> Json:
    return {"kind": "simulation", "seed": seed, "scenario": scenario.model_dump()}


def _sensor_specs(rig: Rig) -> tuple[SensorSpec, ...]:
    specs: dict[int, SensorSpec] = {}
    for channel in sensor_channels(rig):
        sensor = channel.sensor
        if channel.position is None or channel.direction is None:
            raise InputError(
                f'The rig {rig.name} cannot be simulated: "{channel.name}" has no position or no '
                "direction. Give position_mm and direction, or a [helmet] table."
            )
        known = specs[channel.sensor_index].axes if channel.sensor_index in specs else {}
        specs[channel.sensor_index] = SensorSpec(
            sensor.name,
            not channel.is_reference,
            channel.position,
            {**known, channel.label: channel.direction},
            sensor.generation,
            QzfmOutput.volts_per_tesla(sensor.gain),
        )
    return tuple(specs.values())


class SimulatedDaq:
    """Always hands over exactly one block, so that a run does not depend on the machine's load."""

    def __init__(self, rig: Rig, lab: Lab, paced: bool) -> None:
        self.sfreq = lab.equipment.sfreq
        self.input_ranges = [wire.range_volts for wire in inputs(rig)]
        self._full_scale = np.array(self.input_ranges)[:, None]
        self._output_range = np.array([rig.daq.of(t).output_range_V for _, t in outputs(rig)])
        self._block_size = rig.block_size
        self._lab = lab
        self._pacer = Pacer() if paced else None

    def start(self) -> bool:
        return False  # simulated time starts with the first read

    def read(self) -> tuple[int, Array]:
        first = self._lab.n_samples
        volts = quantise(self._lab.sample(self._block_size), self._full_scale)
        if self._pacer:
            self._pacer.wait(self._block_size / self.sfreq)
        return first, volts

    def write(self, volts: Array) -> None:
        self._lab.drive(quantise(volts, self._output_range))

    def close(self) -> None:
        """There is nothing to release."""


class SimulatedSensors(QzfmOutput):
    """Sensors that are already warm."""

    def __init__(self, rig: Rig, lab: Lab) -> None:
        self.gains = tuple(sensor.gain for sensor in rig.sensors)
        self._bank = lab.sensors
        self._onboard = lab.sensors.onboard
        self._reading_count = 0
        self._commanded = True

    def start(self) -> None:
        """They are running."""

    def send(self, action: SensorAction, sensors: Sequence[int]) -> None:
        if action == SensorAction.CALIBRATE:
            self._onboard.calibrate(sensors)
        elif action != SensorAction.START:
            self._onboard.set_zeroing(sensors, action == SensorAction.START_ZEROING)
        self._commanded = True

    def set_gain(self, gain: float, sensors: Sequence[int]) -> None:
        scale = self.volts_per_tesla(gain)
        for index in sensors:
            self._bank.set_gain(index, scale)
        self.gains = tuple(gain if i in sensors else old for i, old in enumerate(self.gains))

    def poll(self) -> SensorReport | None:
        onboard, bank = self._onboard, self._bank
        if onboard.reading_count != self._reading_count:
            readings = np.where(onboard.zeroing[:, None], onboard.readings(), np.nan)
            applied = readings[bank.sensor_of, bank.axis_of]
        elif self._commanded:
            applied = np.full(len(bank.sensor_of), np.nan)
        else:
            return None
        self._reading_count, self._commanded = onboard.reading_count, False
        states = [SensorState.ZEROING if on else SensorState.READY for on in onboard.zeroing]
        for index in np.flatnonzero(onboard.calibrating):
            states[index] = SensorState.CALIBRATING
        return SensorReport(tuple(states), applied)

    def close(self) -> None:
        """There is nothing to release."""


class SimulatedTracker:
    """The simulator's cameras, with their noise and their gaps."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._seconds_taken = 0
        self._coming: deque[Pose] = deque()

    def poll(self, sample: int) -> list[Pose]:
        while self._seconds_taken * self._lab.equipment.sfreq <= sample:
            self._take_second()
        poses = []
        while self._coming and self._coming[0].sample <= sample:
            poses.append(self._coming.popleft())
        return poses

    def close(self) -> None:
        """There is nothing to release."""

    def _take_second(self) -> None:
        from scipy.spatial.transform import Rotation  # slow to import, and seldom wanted

        start, self._seconds_taken = self._seconds_taken, self._seconds_taken + 1
        times, positions, rotations, seen = capture(self._lab, start, start + 1)
        samples = np.rint((start + times) * self._lab.equipment.sfreq).astype(int).tolist()
        quaternions = Rotation.from_matrix(rotations).as_quat().tolist()
        self._coming += [
            Pose(samples[frame], tuple(positions[frame].tolist()), tuple(quaternions[frame]))
            for frame in np.flatnonzero(seen[:RATE_HZ])
        ]
