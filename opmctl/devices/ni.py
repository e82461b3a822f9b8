"""National Instruments: continuous hardware-timed input, and on-demand output.

C Series modules have no hardware-timed single-point mode, so the loop reads a block, then writes.
"""

import contextlib

import nidaqmx
import numpy as np
from nidaqmx.constants import AcquisitionType, TerminalConfiguration
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter

from opmctl.common.data import Array
from opmctl.common.errors import DeviceError
from opmctl.devices.base import Devices
from opmctl.devices.ni_errors import translated
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import inputs

_BUFFER_S = 10.0
# Generous on purpose: retrying after short time-outs has been seen to stall a cDAQ.
_TIMEOUT_S = 2.0
_TERMINAL_MODES = {
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "differential": TerminalConfiguration.DIFF,
    "pseudo-differential": TerminalConfiguration.PSEUDO_DIFF,
}


def open_devices(rig: Rig) -> Devices:
    return Devices(NiDaq(rig))


class NiDaq:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._next_sample = 0
        self._running = False
        with translated("setting up the DAQ"), contextlib.ExitStack() as tasks:
            self._open_inputs(tasks.enter_context(nidaqmx.Task()))
            if rig.coils:
                self._open_outputs(tasks.enter_context(nidaqmx.Task()))
            self._tasks = tasks.pop_all()

    def start(self) -> None:
        with translated("starting the DAQ"):
            self._input_task.start()
        self._running = True

    def read(self) -> tuple[int, Array]:
        if not self._running:
            # NI would start a stopped task to serve the read.
            raise DeviceError("The DAQ is not running.")
        with translated("reading"):
            n = max(self._rig.block_size, self._input_task.in_stream.avail_samp_per_chan)
            volts = np.empty((len(self.input_ranges), n))
            self._reader.read_many_sample(volts, n, _TIMEOUT_S)
        first, self._next_sample = self._next_sample, self._next_sample + n
        return first, volts

    def write(self, volts: Array) -> None:
        limit = self._rig.daq.output_range_V
        with translated("writing to the coils"):
            # A current at its limit can round to a hair beyond the range, which NI refuses.
            self._writer.write_one_sample(np.clip(volts, -limit, limit), _TIMEOUT_S)

    def close(self) -> None:
        self._running = False
        with translated("releasing the DAQ"):
            self._tasks.close()

    def _open_inputs(self, task: nidaqmx.Task) -> None:
        """One task for every module, so that NI keeps them on one clock."""
        daq = self._rig.daq
        channels = []
        for wire in inputs(self._rig):
            with translated(f'setting up "{wire.name}" on {wire.terminal}'):
                channels.append(
                    task.ai_channels.add_ai_voltage_chan(
                        wire.terminal,
                        terminal_config=_TERMINAL_MODES[daq.terminal_mode],
                        min_val=-wire.range_volts,
                        max_val=wire.range_volts,
                    )
                )
        buffer = round(_BUFFER_S * daq.rate_Hz)
        task.timing.cfg_samp_clk_timing(
            daq.rate_Hz, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=buffer
        )
        task.in_stream.input_buf_size = buffer
        # NI rounds the rate to a division of its timebase, and widens ranges to those it has.
        self.sfreq = float(task.timing.samp_clk_rate)
        self.input_ranges = [float(channel.ai_max) for channel in channels]
        self._input_task = task
        self._reader = AnalogMultiChannelReader(task.in_stream)
        self._reader.verify_array_shape = False  # saves a driver call on every read

    def _open_outputs(self, task: nidaqmx.Task) -> None:
        limit = self._rig.daq.output_range_V
        for coil in self._rig.coils:
            with translated(f'setting up coil "{coil.name}" on {coil.output}'):
                task.ao_channels.add_ao_voltage_chan(coil.output, min_val=-limit, max_val=limit)
        task.start()  # once, or every write would start and stop the task
        self._writer = AnalogMultiChannelWriter(task.out_stream, auto_start=False)
        self._writer.verify_array_shape = False
