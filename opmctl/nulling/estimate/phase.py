"""Turning by a phase."""

import numpy as np
from numpy.typing import NDArray


def turn(exponent: NDArray[np.number]) -> NDArray[np.complex128]:
    """`np.exp` of an imaginary number. That calls `cexp`, which the Wine of the tests lacks."""
    return np.asarray(np.cos(exponent.imag) + 1j * np.sin(exponent.imag))
