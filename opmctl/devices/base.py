"""The interfaces that a backend implements."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from opmctl.common.data import Array
from opmctl.common.sensors import SensorAction, SensorReport


class Daq(Protocol):
    """Inputs are ordered as `rig.wiring.inputs`, outputs as the rig's coils.

    Failures are raised as `DeviceError`. Calls come from one thread at a time.
    """

    @property
    def sfreq(self) -> float:
        """The rate as read back, which may differ from the one asked for."""

    @property
    def input_ranges(self) -> Sequence[float]:
        """Each input's full scale in volts, as read back."""

    def start(self) -> None:
        """Start the sample clock."""

    def read(self) -> tuple[int, Array]:
        """Wait for at least one block. Returns its first sample's number, and (inputs, n) volts."""

    def write(self, volts: Array) -> None:
        """Set the outputs now. They hold until the next write."""

    def close(self) -> None:
        """Release the hardware. The outputs keep their last values."""


class SensorControl(Protocol):
    """The sensors' electronics. `send` and `poll` run in the loop, so they must never wait."""

    def send(self, action: SensorAction, sensors: Sequence[int]) -> None:
        """The very next report must show the states that this leads to."""

    def poll(self) -> SensorReport | None:
        """None if there is no news."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Devices:
    daq: Daq
    sensors: SensorControl | None = None  # None where opmctl has no line to the sensors

    def close(self) -> None:
        try:
            self.daq.close()
        finally:
            if self.sensors:
                self.sensors.close()
