"""On-demand output, and the watchdog that zeroes it if this process stops looking after it."""

import contextlib

import nidaqmx
import numpy as np
from nidaqmx.constants import WatchdogAOExpirState
from nidaqmx.error_codes import DAQmxErrors as Code
from nidaqmx.stream_writers import AnalogMultiChannelWriter
from nidaqmx.system import WatchdogTask
from nidaqmx.types import AOExpirationState

from opmctl.common.data import Array
from opmctl.devices.ni.errors import translated
from opmctl.devices.ni.inputs import TIMEOUT_S
from opmctl.devices.ni.survey import chassis_of
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import outputs

# X Series boards have a watchdog, but NI lists only digital expiry states for it.
_NO_WATCHDOG = (Code.WATCHDOG_TIMER_NOT_SUPPORTED, Code.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT)


class Outputs:
    def __init__(self, rig: Rig, tasks: contextlib.ExitStack) -> None:
        self._rig, self._tasks = rig, tasks
        self._limit = limit = rig.daq.output_range_V
        self._task = tasks.enter_context(nidaqmx.Task())
        for name, terminal in outputs(rig):
            with translated(f'setting up coil "{name}" on {terminal}'):
                self._task.ao_channels.add_ao_voltage_chan(terminal, min_val=-limit, max_val=limit)
        self._writer = AnalogMultiChannelWriter(self._task.out_stream, auto_start=False)
        self._writer.verify_array_shape = False
        self.chassis = chassis_of(rig.coils[0].output)
        self.watchdog: WatchdogTask | None = None

    def start(self) -> None:
        """Before any other task on the chassis, as its watchdog demands."""
        if self._rig.daq.watchdog_s:
            try:
                self._start_watchdog()
            except nidaqmx.DaqError as error:
                if error.error_code not in _NO_WATCHDOG:
                    raise
        self._task.start()  # once, or every write would start and stop the task

    def write(self, volts: Array) -> None:
        # A current at its limit can round to a hair beyond the range, which NI refuses.
        self._writer.write_one_sample(np.clip(volts, -self._limit, self._limit), TIMEOUT_S)

    def _start_watchdog(self) -> None:
        watchdog = WatchdogTask(self.chassis, timeout=self._rig.daq.watchdog_s)
        self._tasks.callback(watchdog.close)
        zero = WatchdogAOExpirState.VOLTAGE
        watchdog.cfg_watchdog_ao_expir_states(
            [AOExpirationState(terminal, 0.0, zero) for _, terminal in outputs(self._rig)]
        )
        watchdog.start()
        self.watchdog = watchdog
