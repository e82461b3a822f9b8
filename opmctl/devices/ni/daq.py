"""The NI backend. C Series has no hardware-timed single points, so: read a block, then write."""

import contextlib
import logging
import time
from collections.abc import Callable

import nidaqmx
from nidaqmx.system import Device

from opmctl.common.data import Array
from opmctl.common.errors import DeviceError, DeviceLost
from opmctl.devices.ni.errors import WATCHDOG_EXPIRED, translated, while_running
from opmctl.devices.ni.inputs import Inputs
from opmctl.devices.ni.outputs import Outputs
from opmctl.rig.schema import Rig

log = logging.getLogger(__name__)

_FEED_INTERVAL_S = 0.25


class NiDaq:
    def __init__(self, rig: Rig, clock: Callable[[], float] = time.monotonic) -> None:
        """`clock` measures a gap, during which the DAQ counts nothing."""
        self._rig, self._clock = rig, clock
        self._tasks = contextlib.ExitStack()
        self._running = False
        self._was_reset = False
        self._next_sample = self._next_feed = 0
        self._newest_at: float | None = None  # when the newest sample that was read was taken
        with translated("setting up the DAQ"):
            self._build()
        self.sfreq, self.input_ranges = self._inputs.sfreq, self._inputs.ranges

    @property
    def has_watchdog(self) -> bool:
        return self._outputs is not None and self._outputs.watchdog is not None

    def start(self) -> bool:
        again = self._newest_at is not None
        try:
            with translated("starting the DAQ"):
                if again:
                    self._build()  # after an overflow or an unplugging, the old tasks are dead
                self._start_tasks()
        except DeviceError as error:
            raise (DeviceLost(str(error)) if again else error) from None
        now = self._clock()
        if self._newest_at is not None:
            self._next_sample += max(round((now - self._newest_at) * self.sfreq), 1)
        elif self._outputs and not self.has_watchdog:
            log.info("No hardware watchdog: if this process dies, the coils stay as they are.")
        self._newest_at, self._running = now, True
        was_reset, self._was_reset = self._was_reset, False
        return was_reset

    def read(self) -> tuple[int, Array]:
        if not self._running:
            # NI would start a stopped task to serve the read.
            raise DeviceLost("The DAQ is not running.")
        with while_running("reading"):
            if self._next_sample >= self._next_feed and self._outputs and self._outputs.watchdog:
                self._outputs.watchdog.reset_timer()
                self._next_feed = self._next_sample + round(_FEED_INTERVAL_S * self.sfreq)
            volts = self._inputs.read()
        first, n = self._next_sample, volts.shape[1]
        self._next_sample += n
        if n < self._rig.block_size and self._newest_at is not None:
            self._newest_at += n / self.sfreq  # these came long before the read gave up
            self._running = False
        else:
            self._newest_at = self._clock()
        return first, volts

    def write(self, volts: Array) -> None:
        if self._outputs:
            with while_running("writing to the coils"):
                self._outputs.write(volts)

    def close(self) -> None:
        self._running = False
        # Clearing the tasks of a device that has gone can fail, and there is nothing more to do.
        with contextlib.suppress(nidaqmx.errors.Error):
            self._tasks.close()

    def _build(self) -> None:
        self.close()
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            self._inputs = Inputs(self._rig, self._tasks)
            self._outputs = Outputs(self._rig, self._tasks) if self._rig.coils else None
            undo.pop_all()

    def _start_tasks(self) -> None:
        if self._outputs:
            try:
                self._outputs.start()
            except nidaqmx.DaqError as error:
                if error.error_code not in WATCHDOG_EXPIRED:
                    raise
                # Only a reset revives the chassis. The watchdog has zeroed the outputs already.
                self._was_reset = True
                self.close()
                Device(self._outputs.chassis).reset_device()
                self._build()
                self._outputs.start()
        self._inputs.start()
