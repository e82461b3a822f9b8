"""Slow changes of the room's field. A pure function of time, so any moment can be asked for."""

from functools import lru_cache

import numpy as np

from hardware_sim.basics import NANO, PICO, Array, random_stream
from hardware_sim.scenario import DriftSettings

# Far sources are mostly uniform: each gradient is a quarter of a uniform term, per metre.
TERM_WEIGHTS = np.array([1.0] * 3 + [0.25] * 5)
_BAND_HZ = (0.003, 0.1)
_N_WAVES = 12
_SPAN_S = 300.0  # over which "peak to peak" is meant
_VEHICLE_WIDTH_S = 2.0


class Drift:
    def __init__(self, settings: DriftSettings, seed: int) -> None:
        self._settings = settings
        self._seed = seed
        rng = random_stream(seed, "drift")
        shape = (len(TERM_WEIGHTS), _N_WAVES)
        low, high = np.log(_BAND_HZ)
        self._omega = 2 * np.pi * np.exp(rng.uniform(low, high, shape))
        self._phase = rng.uniform(0, 2 * np.pi, shape)
        # Equal amplitudes at log-spaced frequencies give a 1/f spectrum.
        unit_rms = np.sqrt(_N_WAVES / 2)
        unit_range = np.ptp(self._waves(np.arange(0, _SPAN_S, 0.5)), axis=0)
        self._scale = TERM_WEIGHTS * (
            settings.rms_pT * PICO / unit_rms + settings.peak_to_peak_nT * NANO / unit_range
        )

    def __call__(self, times: Array) -> Array:
        """(n,) seconds -> (n, 8), the amount of each linear term."""
        terms = self._waves(times) * self._scale
        if self._settings.vehicle_nT:
            terms += self._vehicles(times)
        return terms

    def _waves(self, times: Array) -> Array:
        return np.sin(times[:, None, None] * self._omega + self._phase).sum(axis=2)

    def _vehicles(self, times: Array) -> Array:
        interval = self._settings.vehicle_interval_s
        total = np.zeros((len(times), len(TERM_WEIGHTS)))
        for slot in range(int(times.min() // interval) - 2, int(times.max() // interval) + 3):
            moment, even, odd = _vehicle(self._seed, slot)
            u = (times[:, None] - (slot + moment) * interval) / _VEHICLE_WIDTH_S
            # A dipole passing in a straight line gives a bump plus an S-shaped swing.
            total += (even + 3 * u * odd) / (1 + u * u) ** 2.5
        return total * self._settings.vehicle_nT * NANO


@lru_cache(maxsize=32)
def _vehicle(seed: int, slot: int) -> tuple[float, Array, Array]:
    rng = random_stream(seed, "vehicle", slot)
    shapes = rng.normal(size=(2, len(TERM_WEIGHTS))) * TERM_WEIGHTS
    shapes /= np.linalg.norm(shapes[:, :3], axis=1, keepdims=True)
    return rng.uniform(), shapes[0], shapes[1] / 2
