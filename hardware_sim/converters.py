"""16-bit converters, in either direction."""

import numpy as np

from hardware_sim.basics import Array

_HALF_SCALE = 2**15


def quantise(volts: Array, full_scale: Array | float) -> Array:
    """The nearest of 65,536 levels spanning ±`full_scale`."""
    step = full_scale / _HALF_SCALE
    codes = np.rint(volts / step)
    return np.minimum(np.maximum(codes, -_HALF_SCALE), _HALF_SCALE - 1) * step
