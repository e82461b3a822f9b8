"""The interfaces that drivers implement."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from opmctl.aliases import Array, Mask
from opmctl.messages.sensors import SensorAction, SensorReport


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


class SensorControl(Protocol):
    """The sensors' electronics. All but `close` run in the loop, so they must never wait."""

    def send(self, action: SensorAction, sensors: Sequence[int]) -> None:
        """The very next report must show the states that this leads to."""

    def set_gain(self, gain: float, sensors: Sequence[int]) -> None:
        """Reports show the new gain only once the sensor has it."""

    def poll(self) -> SensorReport | None:
        """None if there is no news. The first call always gives a report."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Devices:
    daq: Daq
    sensors: SensorControl
    log_error: Callable[[str], None] = lambda text: None  # for a report to the maintainers

    def close(self) -> None:
        try:
            self.daq.close()
        finally:
            self.sensors.close()
