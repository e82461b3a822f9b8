"""Noise spectra, and the judgement of which sensors are flat or noisy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array
from opmctl.units import FEMTO

GOOD_SENSOR = 15 * FEMTO
_BAND_HZ = (10, 100)
_TOP_HZ = 500
_FLAT = 2 * FEMTO


def power_density(tesla: NDArray[np.floating], sfreq: float) -> Array:
    """(rows, n) -> T²/Hz at each multiple of sfreq / n, from the first up to 500 Hz."""
    n = tesla.shape[1]
    data = np.nan_to_num(tesla / FEMTO)  # in which single precision has room to spare
    data -= np.linspace(data[:, 0], data[:, -1], n, axis=1, dtype=data.dtype)
    data -= data.mean(axis=1, keepdims=True)
    taper = np.hanning(n).astype(data.dtype)
    spectrum = np.abs(np.fft.rfft(data * taper)[:, 1 : int(_TOP_HZ * n / sfreq) + 1]).astype(float)
    return 2 * (spectrum * FEMTO) ** 2 / (sfreq * float(taper @ taper))


def floors_of(hertz: Array, density: Array) -> Array:
    """The median over 10-100 Hz, which passes over the mains. NaN if that band is not there."""
    band = (hertz >= _BAND_HZ[0]) & (hertz <= _BAND_HZ[1])
    return np.median(density[:, band], axis=1) if band.any() else np.full(len(density), np.nan)


def flat_and_noisy(names: Sequence[str], floors: Array) -> tuple[list[str], list[str]]:
    """Noisy is three times a good sensor, and twice the others that work."""
    flat = floors < _FLAT
    typical = float(np.median(floors[~flat])) if not flat.all() else 0.0
    noisy = floors > max(3 * GOOD_SENSOR, 2 * typical)
    return [names[i] for i in np.flatnonzero(flat).tolist()], [
        names[i] for i in np.flatnonzero(noisy).tolist()
    ]
