"""All the sensors together: from the field at each cell to the volts on each wire."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hardware_sim.basics import FEMTO, Array
from hardware_sim.equipment import SensorSpec
from hardware_sim.filters import Delay, LowPass
from hardware_sim.scenario import SensorSettings
from hardware_sim.sensors.mounting import AXES
from hardware_sim.sensors.noise import Noise
from hardware_sim.sensors.onboard import Onboard
from hardware_sim.sensors.response import respond

RAIL_V = 5.0
BANDWIDTH_HZ = 130.0
_NOISE_BY_GENERATION = {1: 15 * FEMTO, 2: 10 * FEMTO, 3: 15 * FEMTO}


class SensorBank:
    def __init__(
        self, specs: Sequence[SensorSpec], settings: SensorSettings, sfreq: float, seed: int
    ) -> None:
        self._sfreq = sfreq
        self.onboard = Onboard(specs, settings, seed)
        wired = [(i, AXES.index(label)) for i, spec in enumerate(specs) for label in spec.axes]
        self.sensor_of, self.axis_of = np.array(wired).T  # one entry per channel
        self.volts_per_tesla = np.array([[specs[i].volts_per_tesla] for i in self.sensor_of])
        densities = np.array([_NOISE_BY_GENERATION[specs[i].generation] for i in self.sensor_of])
        self._noise = Noise(densities, sfreq, seed)
        self._delay = Delay(len(wired), round(settings.delay_ms / 1000 * sfreq))
        self._low_pass = LowPass(len(wired), BANDWIDTH_HZ, sfreq)
        self.alive = np.ones((len(specs), 3))  # 0 for an axis that is cold or switched off
        self.cell = np.zeros((len(specs), 3, 0))  # the field inside, during the last block

    def set_gain(self, sensor: int, volts_per_tesla: float) -> None:
        self.volts_per_tesla[self.sensor_of == sensor] = volts_per_tesla

    def volts(self, ambient: Array, stride_ends: Sequence[int] = ()) -> Array:
        """(sensors, 3, n) tesla along the cell axes -> (channels, n).

        The on-board coils act at each of `stride_ends`, or else once after the last sample.
        """
        n, onboard = ambient.shape[2], self.onboard
        gain, self.cell = onboard.gain * self.alive, np.empty_like(ambient)
        for start, end in pairwise([0, *(stride_ends or [n])]):
            np.add(ambient[..., start:end], onboard.bias[:, :, None], self.cell[..., start:end])
            onboard.advance(ambient[:, :, end - 1], (end - start) / self._sfreq)
        sensed = (respond(self.cell) * gain[:, :, None])[self.sensor_of, self.axis_of]
        volts = (self._delay(self._low_pass(sensed)) + self._noise.take(n)) * self.volts_per_tesla
        return np.minimum(np.maximum(volts, -RAIL_V), RAIL_V)
