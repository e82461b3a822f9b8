"""The simulator behind the device interfaces. Only volts and sensor reports pass through."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hardware_sim.converters import quantise
from hardware_sim.lab import Lab
from hardware_sim.motion_capture import LATENCY_S, RATE_HZ, capture
from opmctl.aliases import Array
from opmctl.devices.base import Devices
from opmctl.devices.daq import daq_devices
from opmctl.devices.pacing import Pacer
from opmctl.devices.quspin.analogue import QzfmOutput
from opmctl.errors import DeviceLost
from opmctl.fields.rotations import quaternion_of
from opmctl.messages.poses import Pose
from opmctl.messages.sensors import SensorAction, SensorReport, SensorState
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import inputs, outputs

BUFFER_S = 10.0  # as the NI driver asks for
# The simulator takes time to make samples, so a backlog that it gave at once would only grow.
_LONGEST_READ_S = 0.05


def simulated_devices(rig: Rig, lab: Lab, paced: bool) -> Devices:
    devices = daq_devices(rig, SimulatedDaq(rig, lab, paced), SimulatedSensors(rig, lab))
    return replace(devices, tracker=SimulatedTracker(lab) if rig.tracker else None)


class SimulatedDaq:
    """Unpaced, it hands over one block, or the scenario's burst, whatever the machine's load.

    Paced, samples pile up while the loop is away, and what the buffer cannot hold is lost.
    """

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
        lab, behind = self._lab, self._pacer.behind() if self._pacer else 0.0
        if self._pacer and behind > BUFFER_S:
            lab.skip(lost := round(behind * self.sfreq))
            self._pacer.wait(lost / self.sfreq)
            raise DeviceLost(f"The DAQ's buffer overflowed: the loop was {behind:.0f} s behind.")
        waiting = (
            int(min(behind, _LONGEST_READ_S) * self.sfreq / self._block_size) * self._block_size
        )
        first, n = lab.n_samples, max(self._block_size, lab.inputs.next_burst(), waiting)
        volts = quantise(lab.sample(n), self._full_scale)
        if self._pacer:
            self._pacer.wait(n / self.sfreq)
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
        elif self._commanded:
            readings = np.full((len(onboard.zeroing), 3), np.nan)
        else:
            return None
        self._reading_count, self._commanded = onboard.reading_count, False
        states = [SensorState.ZEROING if on else SensorState.READY for on in onboard.zeroing]
        for index in np.flatnonzero(onboard.calibrating):
            states[index] = SensorState.CALIBRATING
        applied = readings[bank.sensor_of, bank.axis_of]
        return SensorReport(tuple(states), applied, applied_xyz=readings)

    def close(self) -> None:
        """There is nothing to release."""


class SimulatedTracker:
    """The simulator's cameras, with their noise, their delay and their gaps."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._seconds_taken = 0
        self._coming: deque[Pose] = deque()

    def poll(self, sample: int) -> list[Pose]:
        while self._seconds_taken * self._lab.equipment.sfreq <= sample:
            self._take_second()
        poses, seen_by = [], sample - LATENCY_S * self._lab.equipment.sfreq
        while self._coming and self._coming[0].sample <= seen_by:
            poses.append(self._coming.popleft())
        return poses

    def close(self) -> None:
        """There is nothing to release."""

    def _take_second(self) -> None:
        start, self._seconds_taken = self._seconds_taken, self._seconds_taken + 1
        times, positions, rotations, seen = capture(self._lab, start, start + 1)
        samples = np.rint((start + times) * self._lab.equipment.sfreq).astype(int).tolist()
        quaternions = [quaternion_of(rotation) for rotation in rotations]
        self._coming += [
            Pose(samples[frame], tuple(positions[frame].tolist()), quaternions[frame])
            for frame in np.flatnonzero(seen[:RATE_HZ])
        ]
