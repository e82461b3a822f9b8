"""The eight ways in which a field free of curl and divergence can be uniform or linear."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from opmctl.common.data import Array

Term = Literal["Bx", "By", "Bz", "dBx/dz", "dBz/dz", "dBy/dz", "dBx/dy", "dBx/dx"]

_FIELDS = {"Bx": (1, 0, 0), "By": (0, 1, 0), "Bz": (0, 0, 1)}
# Each matrix of dB_i/dx_j is symmetric and traceless, so a coil for one entry makes others too.
_GRADIENTS = {
    "dBx/dz": ((0, 0, 1), (0, 0, 0), (1, 0, 0)),
    "dBz/dz": ((-0.5, 0, 0), (0, -0.5, 0), (0, 0, 1)),
    "dBy/dz": ((0, 0, 0), (0, 0, 1), (0, 1, 0)),
    "dBx/dy": ((0, 1, 0), (1, 0, 0), (0, 0, 0)),
    "dBx/dx": ((1, 0, 0), (0, -1, 0), (0, 0, 0)),
}


def is_gradient(term: str) -> bool:
    return term in _GRADIENTS


def term_patterns(terms: Sequence[str], positions: Array, directions: Array) -> Array:
    """(channels, terms): what each channel reads of one unit of each term."""
    patterns = np.zeros((len(positions), len(terms)))
    for column, term in enumerate(terms):
        field = positions @ np.array(_GRADIENTS[term]) if is_gradient(term) else _FIELDS[term]
        patterns[:, column] = (directions * field).sum(axis=1)
    return patterns
