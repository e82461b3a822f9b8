"""The one loop: read a block, convert it, take a nulling step, write the coils."""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from opmctl.aliases import Array, Json, Mask
from opmctl.devices.base import Devices, SeveralDevices
from opmctl.errors import CommandRefused, DeviceError, DeviceLost, suggest
from opmctl.loop.last_outputs import LastOutputs
from opmctl.loop.source import AfterRecording, Tick
from opmctl.loop.timing import LoopTiming
from opmctl.messages.channels import Block
from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorReport
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.control.outputs import Splitter
from opmctl.nulling.controller import Controller
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import layout_of, outputs, reference_rows, sensor_channels

_RETRY_S = 0.25


class Loop:
    can_wait = False

    def __init__(
        self,
        rig: Rig,
        devices: Devices,
        calibration: Calibration | None = None,
        provenance: Json | None = None,
        memory: LastOutputs | None = None,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        """`sleep` passes the time while the sample clock is not running."""
        self._daq, self._sensors = devices.daq, devices.sensors
        self._log_error = devices.log_error
        self._memory, self._sleep = memory, sleep
        self._block_size = rig.block_size
        self._splitter = Splitter(rig, rig.block_size / self._daq.sfreq)
        # Is given a closed recording's files, first sample and length, in the recorder's thread.
        self.after_recording: AfterRecording | None = None
        self.provenance = provenance or {"kind": "hardware", "backend": rig.daq.backend}
        self._set_rig(rig)
        self.timing = LoopTiming(rig.block_size / self._daq.sfreq)
        self._journal = Journal()
        self._written: Array = np.zeros(len(rig.coils))
        self._volts: Array = np.zeros(len(outputs(rig)))  # on the outputs
        self._started = self._lost = self._zeroed = False
        if isinstance(self._daq, SeveralDevices):
            self._daq.on_zeroed(self._note_zeroed)

        report = self._sensors.poll()
        assert report is not None
        self.controller = Controller(
            rig, self.layout.sfreq, self._limits, self._journal, report, calibration
        )
        if calibration:
            self._journal.note("calibration", calibration=calibration.model_dump(), measured=False)

    @property
    def live(self) -> "Loop":
        return self

    def start(self) -> None:
        """Carry on from whatever an earlier run left on the outputs, so that there is no step."""
        was_reset = self._daq.start()
        if self._memory and self._memory.volts.any() and not was_reset:
            self._written = self._splitter.adopt(self._memory.volts)
            self.controller.inherit(self._written, self._memory.nulled)
        self._started, self._zeroed = True, False
        self._write(self._written)

    def step(self) -> Tick:
        block = None
        try:
            if self._lost:
                self._reconnect()
            first, volts, report = self._read()
            flowing = self._written
            try:
                self._write(self.controller.step(self._steering(volts), report, volts.shape[1]))
                self.controller.finish_step()
            finally:  # the coils do not wait for hundreds of scalp channels to be converted
                block = self._block(first, volts, flowing)
        except DeviceLost as error:
            self._log_error(str(error))
            if self._lost:
                self._sleep(_RETRY_S)
            else:
                self._journal.alarm("daq", f"{error} The coils hold while it reconnects.")
            self._lost = True
        for action, sensors in self.controller.roster.take_requests():
            self._sensors.send(action, sensors)
        return self._tick(block)

    def wind_down(self) -> Iterator[Tick]:
        """Ramp the coils to zero, on the sample clock if it still runs and on the PC's if not."""
        if not self._started or (self.rig.nulling.on_stop == "hold" and self.controller.nulled):
            return
        flowing, clock_runs = self._written.any(), True
        try:
            if self._lost and flowing:
                try:
                    self._reconnect()
                except DeviceLost:
                    if not isinstance(self._daq, SeveralDevices):
                        raise
                    self._recover()  # the coils may be on a device that is still there
            while flowing:
                # Looked at before the write, so that one last block shows the coils at zero.
                flowing, block = self._written.any(), None
                try:
                    block = self._block(*self._read()[:2], self._written) if clock_runs else None
                except DeviceError:
                    clock_runs = False
                if block is None:
                    self._sleep(self._block_size / self.layout.sfreq)
                self._write(self.controller.ramp_step())
                yield self._tick(block)
        except DeviceError as error:
            raise DeviceError(
                f"The coils could not be ramped down, and may still carry current. {error}"
            ) from None

    def set_gain(self, gain: float, names: Sequence[str]) -> None:
        """Of the sensors named, or of all of them."""
        self.controller.require_rest()
        known = [sensor.name for sensor in self.rig.sensors]
        for name in names:
            if name not in known:
                raise CommandRefused(f'There is no sensor "{name}". {suggest(name, known)}')
        self._sensors.set_gain(gain, [known.index(name) for name in names or known])

    def _set_rig(self, rig: Rig) -> None:
        self.rig = rig
        self.layout = layout_of(rig, self._daq.sfreq, self._daq.input_ranges)
        self._gains = tuple(sensor.gain for sensor in rig.sensors)
        scales = [channel.volts_per_tesla for channel in sensor_channels(rig)]
        self._si_per_volt = 1 / np.array(scales + [1.0] * len(rig.triggers))[:, None]
        self._reference_rows = rows = reference_rows(rig)
        self._reference_scale = np.repeat(self._si_per_volt[rows], self._block_size, axis=1)
        self._limits = np.array([channel.limit for channel in self.layout.channels[: len(scales)]])

    def _follow_gains(self, gains: Sequence[float]) -> None:
        pairs = list(zip(self.rig.sensors, gains, strict=True))
        sensors = [sensor.model_copy(update={"gain": gain}) for sensor, gain in pairs]
        before = self.layout.channels
        self._set_rig(self.rig.model_copy(update={"sensors": sensors}))
        self.controller.references.set_limits(self._limits)
        self._journal.note(
            "gain",
            sensors={sensor.name: gain for sensor, gain in pairs if sensor.gain != gain},
            limits={
                c.name: c.limit
                for c, old in zip(self.layout.channels, before, strict=True)
                if c != old
            },
        )

    def _read(self) -> tuple[int, Array, SensorReport | None]:
        first, volts = self._daq.read()
        self.timing.arrived()
        report = self._sensors.poll()
        if report is not None and report.gains != self._gains:
            self._journal.sample = first
            self._follow_gains(report.gains)
        self._journal.sample = first + volts.shape[1]
        return first, volts, report

    def _steering(self, volts: Array) -> Array:
        """The references, in tesla. If the loop is behind, only their newest samples steer."""
        newest, scale = volts[self._reference_rows], self._reference_scale
        if volts.shape[1] != self._block_size:
            newest = newest[:, -self._block_size :]
            scale = scale[:, : newest.shape[1]]
        return newest * scale

    def _block(self, first: int, volts: Array, currents: Array) -> Block:
        """A coil's channel holds the command that was in force while the block was taken."""
        data = np.empty((len(self.layout.channels), volts.shape[1]))
        np.multiply(volts, self._si_per_volt, out=data[: len(volts)])
        data[len(volts) :] = currents[:, None]
        return Block(first, data)

    def _write(self, currents: Array) -> None:
        if len(currents):
            volts = self._splitter.volts(currents, self.controller.state in ("track", "settling"))
            self._daq.write(volts)
            self.timing.written()
            self._written, self._volts = currents, volts
            if self._memory:
                self._memory.note(volts, self.controller.nulled)

    def _note_zeroed(self, which: Mask) -> None:
        self._volts, self._zeroed = np.where(which, 0.0, self._volts), True
        if self._memory:
            self._memory.note_zeroed(which)

    def _recover(self) -> None:
        """Go on from what the outputs now carry, so that the gate ramps back any that fell."""
        held = self._written
        if self._zeroed:
            self._written, self._zeroed = self._splitter.adopt(self._volts), False
        self.controller.recover(self._written, held)

    def _reconnect(self) -> None:
        if self._daq.start():
            self._note_zeroed(np.ones(len(self._volts), bool))
        self._recover()
        self._lost = False
        self._journal.clear("daq")

    def _tick(self, block: Block | None) -> Tick:
        return Tick(block, self._journal.take(), self.controller.status(known=not self._lost))
