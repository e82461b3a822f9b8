"""The eight ways in which a field free of curl and divergence can be uniform or linear."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from opmctl.aliases import Array

Term = Literal["Bx", "By", "Bz", "dBx/dz", "dBz/dz", "dBy/dz", "dBx/dy", "dBx/dx"]
TERMS: tuple[str, ...] = get_args(Term)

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


def term_fields(points: Array, terms: Sequence[str] = TERMS) -> Array:
    """(..., 3) -> (..., 3, terms): the field of one unit of each."""
    fields = [
        points @ np.array(_GRADIENTS[term])
        if is_gradient(term)
        else np.zeros_like(points) + _FIELDS[term]
        for term in TERMS
    ]
    return np.stack(fields, axis=-1)[..., [TERMS.index(term) for term in terms]]


def term_patterns(terms: Sequence[str], positions: Array, directions: Array) -> Array:
    """(channels, terms): what each channel reads of one unit of each term."""
    return np.einsum("ci,cit->ct", directions, term_fields(positions, terms))
