"""A DAQ that reads analogue sensors and drives the coils, as a sample source and coil outputs."""

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.devices.base import Devices, SensorControl
from opmctl.errors import DeviceLost
from opmctl.rig.schema import Rig, Sensor
from opmctl.rig.wiring import outputs, sensor_channels


class Daq(Protocol):
    """Inputs are ordered as `inputs(rig)`, outputs as `outputs(rig)`.

    Calls come from one thread at a time. A failure that may pass is raised as `DeviceLost`, after
    which `start` is tried until it succeeds; any other as `DeviceError`, which stops the daemon.
    """

    @property
    def sfreq(self) -> float:
        """The rate as read back, which may differ from the one asked for."""

    @property
    def input_ranges(self) -> Sequence[float]:
        """Each input's full scale in volts, as read back."""

    def start(self) -> bool:
        """Start the clock, leaving the outputs be. True if they are known to have been zeroed."""

    def read(self) -> tuple[int, Array]:
        """Wait for samples: a block, or all that have piled up.

        Returns the first one's number and (inputs, n) volts. Numbers skip what was lost.
        """

    def write(self, volts: Array) -> None:
        """Set the outputs now. They hold until the next write."""

    def close(self) -> None:
        """Release the hardware. The outputs keep their last values."""


@runtime_checkable
class SeveralDevices(Protocol):
    """A `Daq` whose devices can fail apart. After a failed `start`, `write` works or raises."""

    def on_zeroed(self, listener: Callable[[Mask], None]) -> None:
        """Have `start` say which outputs a watchdog has zeroed, even if it then fails."""


@runtime_checkable
class AnalogueSensors(SensorControl, Protocol):
    """Sensors whose signal is a voltage, which is what a DAQ needs."""

    usable_volts: float

    def volts_per_tesla(self, gain: float) -> float: ...


class AnalogueSensor(Sensor):
    volts_per_tesla: float


def rig_for_daq(rig: Rig, sensors: AnalogueSensors) -> Rig:
    """A `Daq` that makes up its own signal needs to know each sensor's scale."""
    scaled = [
        AnalogueSensor.model_construct(
            **vars(sensor), volts_per_tesla=sensors.volts_per_tesla(sensor.gain)
        )
        for sensor in rig.sensors
    ]
    return rig.model_copy(update={"sensors": scaled})


def daq_devices(rig: Rig, daq: Daq, sensors: AnalogueSensors) -> Devices:
    source = DaqSource(rig, daq, sensors)
    return Devices(source, sensors, DaqOutputs(source) if rig.coils else None)


class DaqSource:
    def __init__(self, rig: Rig, daq: Daq, sensors: AnalogueSensors) -> None:
        self.rig, self.daq, self.sfreq = rig, daq, daq.sfreq
        self.lost: str | None = "The DAQ is not running."  # why, while it needs starting
        self.note_zeroed: Callable[[Mask], None] = lambda which: None
        self._sensors = sensors
        self._follow_gains()

    def start(self) -> None:
        if self.daq.start():
            self.note_zeroed(np.ones(len(outputs(self.rig)), dtype=bool))
        self.lost = None

    def read(self) -> tuple[int, Array]:
        if self.lost:
            raise DeviceLost(self.lost)
        try:
            first, volts = self.daq.read()
        except DeviceLost as error:
            self.lost = str(error) or "The DAQ was lost."
            raise
        if self._sensors.gains != self._gains:
            self._follow_gains()
        return first, volts * self._si_per_volt

    def close(self) -> None:
        self.daq.close()

    def _follow_gains(self) -> None:
        self._gains = gains = self._sensors.gains
        scales = [
            self._sensors.volts_per_tesla(gains[channel.sensor_index]) * channel.response
            for channel in sensor_channels(self.rig)
        ]
        ranges = np.array(self.daq.input_ranges[: len(scales)])
        self.limits = np.minimum(self._sensors.usable_volts, 0.99 * ranges) / scales
        self._si_per_volt = 1 / np.array(scales + [1.0] * len(self.rig.triggers))[:, None]


class DaqOutputs:
    """A `Daq` starts as a whole, so its source does that, and a failed write stops both."""

    def __init__(self, source: DaqSource) -> None:
        self._source, self._daq = source, source.daq

    def on_zeroed(self, listener: Callable[[Mask], None]) -> None:
        self._source.note_zeroed = listener
        if isinstance(self._daq, SeveralDevices):
            self._daq.on_zeroed(listener)

    def start(self) -> None:
        if self._source.lost and not isinstance(self._daq, SeveralDevices):
            raise DeviceLost(self._source.lost)

    def write(self, volts: Array) -> None:
        try:
            self._daq.write(volts)
        except DeviceLost as error:
            self._source.lost = str(error) or "The DAQ was lost."
            raise

    def keep_alive(self) -> None:
        """Each try at starting the source does this."""

    def close(self) -> None:
        """Closing the source does this."""
