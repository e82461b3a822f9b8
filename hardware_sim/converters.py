"""16-bit converters, in either direction, and how the inputs' samples reach the PC."""

import numpy as np

from hardware_sim.basics import Array, draw, random_stream
from hardware_sim.scenario import ConverterSettings

_HALF_SCALE = 2**15
_CHUNK_S = 0.05


def quantise(volts: Array, full_scale: Array | float) -> Array:
    """The nearest of 65,536 levels spanning ±`full_scale`."""
    step = full_scale / _HALF_SCALE
    codes = np.rint(volts / step)
    return np.minimum(np.maximum(codes, -_HALF_SCALE), _HALF_SCALE - 1) * step


class Inputs:
    """The cables from the sensors and the triggers, and their noise."""

    def __init__(
        self, settings: ConverterSettings, noise_mV: Array, sfreq: float, seed: int
    ) -> None:
        """`noise_mV` is that of each input."""
        self.unplugged: dict[int, float] = {}  # by channel: the volts that its input is left at
        self._settings, self._sfreq = settings, sfreq
        self._rng, self._bursts = random_stream(seed, "inputs"), random_stream(seed, "bursts")
        self._noise = np.zeros((len(noise_mV), 0), dtype=np.float32)
        self._volts_rms = (noise_mV[:, None] / 1000).astype(np.float32)

    def __call__(self, volts: Array) -> Array:
        """(inputs, n), which is changed in place."""
        for channel, left in self.unplugged.items():
            volts[channel] = left
        n = volts.shape[1]
        while self._noise.shape[1] < n:  # in fixed chunks, whatever the size of the reads
            shape = len(volts), round(_CHUNK_S * self._sfreq)
            drawn = self._rng.standard_normal(shape, np.float32) * self._volts_rms
            self._noise = np.concatenate([self._noise, drawn], axis=1)
        volts += self._noise[:, :n]
        self._noise = self._noise[:, n:]
        return volts

    def next_burst(self) -> int:
        """How many samples pile up before the PC gets them; 0 if they come as they are taken."""
        if self._settings.burst_ms is None:
            return 0
        return round(draw(self._bursts, self._settings.burst_ms) / 1000 * self._sfreq)
