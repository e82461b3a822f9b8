"""A backend as another package would write it, using only opmctl's public names."""

import time

import numpy as np

from opmctl.backend import Rig, inputs


class SineDaq:
    def __init__(self, rig: Rig):
        self.sfreq = rig.daq.rate_Hz
        self.input_ranges = [wire.range_volts for wire in inputs(rig)]
        self.outputs = np.zeros(len(rig.coils))
        self._size = round(rig.daq.rate_Hz * rig.daq.block_ms / 1000)
        self._volts = rig.daq.options.get("volts", 1.0)
        self._next = 0

    def start(self):
        self._began = time.monotonic()
        return False

    def read(self):
        first, self._next = self._next, self._next + self._size
        time.sleep(max(0, self._began + self._next / self.sfreq - time.monotonic()))
        sine = self._volts * np.sin(2 * np.pi * 10 * np.arange(first, self._next) / self.sfreq)
        return first, np.tile(sine, (len(self.input_ranges), 1))

    def write(self, volts):
        self.outputs = volts

    def close(self):
        pass
