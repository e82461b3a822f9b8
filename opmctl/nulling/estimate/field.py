"""From the field at the references to one error per coil."""

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.nulling.estimate.response import confused_coils


class Decoupler:
    def __init__(self, patterns: Array, matrix: Array, usable: Mask) -> None:
        """Both are (references, coils): per unit of each term, and per ampere as measured."""
        self.matrix = matrix
        self.usable = usable
        seen = matrix * usable[:, None]
        self.sufficient = not confused_coils(seen, matrix)
        self._inverse = np.linalg.pinv(seen)
        measured = matrix.any(axis=1)  # a row of zeros is a reference that was not working
        self._terms_per_amp = np.linalg.pinv(patterns[measured]) @ matrix[measured]

    def error(self, field: Array) -> Array:
        """The current by which each coil is too high."""
        return self._inverse @ field

    def as_terms(self, error: Array) -> Array:
        """The same as the field (T) or gradient (T/m) that is left in each coil's term."""
        return self._terms_per_amp @ error
