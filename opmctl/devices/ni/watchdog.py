"""One device's watchdog, which zeroes its outputs if this process stops looking after them."""

import contextlib
import logging
from collections.abc import Sequence

import nidaqmx
from nidaqmx.constants import WatchdogAOExpirState
from nidaqmx.error_codes import DAQmxErrors as Code
from nidaqmx.system import WatchdogTask
from nidaqmx.types import AOExpirationState

from opmctl.devices.ni.errors import WATCHDOG_EXPIRED, whole_message

log = logging.getLogger(__name__)

_NONE_FITTED = (Code.WATCHDOG_TIMER_NOT_SUPPORTED, Code.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT)
# These do not mean that there is no watchdog, so they are no reason to run without one.
_NOT_NOW = (
    *WATCHDOG_EXPIRED,
    Code.CANT_RESERVE_WATCHDOG_TASK_WHILE_OTHER_TASKS_RESERVED,
    Code.PAL_RESOURCE_RESERVED,
    Code.DEV_CANNOT_BE_ACCESSED,
    Code.INVALID_DEVICE_ID,
)


class Watchdog:
    def __init__(self, device: str, terminals: Sequence[str], timeout: float) -> None:
        """A `timeout` of 0 asks for none."""
        self.device = device
        self.refusal = ""  # NI's words, if it refused for a reason that is not known here
        self._terminals, self._timeout = terminals, timeout
        self._task: WatchdogTask | None = None
        self._logged: set[int] = set()

    @property
    def armed(self) -> bool:
        return self._task is not None

    def arm(self) -> None:
        """NI does not list the codes for a missing watchdog, so an unknown one only warns."""
        self.refusal = ""
        if not self._timeout:
            return
        try:
            self._task = task = WatchdogTask(self.device, timeout=self._timeout)
            volts = WatchdogAOExpirState.VOLTAGE
            task.cfg_watchdog_ao_expir_states(
                [AOExpirationState(terminal, 0.0, volts) for terminal in self._terminals]
            )
            task.start()
            task.reset_timer()  # one that cannot be fed would break off the samples for ever
        except nidaqmx.errors.Error as error:
            self.disarm()
            code = getattr(error, "error_code", 0)  # an old driver lacks the function itself
            if code in _NOT_NOW:
                raise
            if code not in _NONE_FITTED:
                self.refusal = whole_message(error)
                if code not in self._logged:
                    log.warning(
                        "The watchdog of %s could not be started, so if this process dies its "
                        "coils stay on. NI says: %s",
                        self.device,
                        self.refusal,
                    )
                self._logged.add(code)

    def feed(self) -> None:
        if self._task is not None:
            self._task.reset_timer()

    def disarm(self) -> None:
        """A device that is out of reach does not hear of this, and its watchdog will expire."""
        task, self._task = self._task, None
        if task is not None:
            with contextlib.suppress(nidaqmx.errors.Error):
                task.close()
