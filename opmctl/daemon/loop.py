"""The one loop: read a block, convert it, take a nulling step, write the coils."""

import time
from collections.abc import Iterator

import numpy as np

from opmctl.common.data import MILLI, Array, Block, Json
from opmctl.common.errors import CommandRefused, DeviceError
from opmctl.common.journal import Journal
from opmctl.daemon.source import Tick
from opmctl.devices.base import Devices
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.controller import Controller
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import layout_of, sensor_channels


class Loop:
    can_wait = False

    def __init__(
        self,
        rig: Rig,
        devices: Devices,
        calibration: Calibration | None = None,
        provenance: Json | None = None,
    ) -> None:
        self.rig = rig
        self._daq, self._sensors = devices.daq, devices.sensors
        self._block_size = rig.block_size
        self.layout = layout_of(rig, self._daq.sfreq, self._daq.input_ranges)
        self.provenance = provenance or {"kind": "hardware", "backend": rig.daq.backend}

        gains = [channel.sensor.volts_per_tesla for channel in sensor_channels(rig)]
        self._n_sensor_channels = len(gains)
        self._si_per_volt = 1 / np.array(gains + [1.0] * len(rig.triggers))[:, None]
        self._amps_per_volt = np.array([coil.mA_per_V * MILLI for coil in rig.coils])
        limits = np.array([channel.limit for channel in self.layout.channels[: len(gains)]])
        self._journal = Journal()
        self._controller = Controller(rig, self.layout.sfreq, limits, self._journal, calibration)
        if calibration:
            self._journal.note("calibration", calibration=calibration.model_dump(), measured=False)

    @property
    def controller(self) -> Controller:
        if self._sensors is None:
            raise CommandRefused("Nulling needs field-zero readings, which this rig cannot give.")
        return self._controller

    def start(self) -> None:
        self._write(self._controller.currents)
        self._daq.start()

    def step(self) -> Tick:
        block = self._read()
        report = self._sensors.poll() if self._sensors else None
        # If the loop has fallen behind, every sample is kept but only the newest steer.
        newest = block.data[: self._n_sensor_channels, -self._block_size :]
        self._write(self._controller.step(newest, report))
        for action, sensors in self._controller.take_sensor_requests():
            if self._sensors:
                self._sensors.send(action, sensors)
        return self._tick(block)

    def wind_down(self) -> Iterator[Tick]:
        """Ramp the coils to zero, on the sample clock if it still runs and on the PC's if not."""
        clock_runs = True
        flowing = self._controller.currents.any()
        while flowing:
            # Looked at before the write, so that one last block shows the coils at zero.
            flowing = self._controller.currents.any()
            block = None
            if clock_runs:
                try:
                    block = self._read()
                except DeviceError:
                    clock_runs = False
            if block is None:
                time.sleep(self._block_size / self.layout.sfreq)
            self._write(self._controller.ramp_step())
            if block is not None:
                yield self._tick(block)

    def _read(self) -> Block:
        """A coil's channel holds the command that was in force while the block was taken."""
        first, volts = self._daq.read()
        data = np.empty((len(self.layout.channels), volts.shape[1]))
        np.multiply(volts, self._si_per_volt, out=data[: len(volts)])
        data[len(volts) :] = self._controller.currents[:, None]
        block = Block(first, data)
        self._journal.sample = block.end
        return block

    def _write(self, currents: Array) -> None:
        if len(currents):
            self._daq.write(currents / self._amps_per_volt)

    def _tick(self, block: Block) -> Tick:
        return Tick(block, self._journal.take(), self._controller.status())
