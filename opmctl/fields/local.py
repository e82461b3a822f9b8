"""The field around a head, in 15 terms: the eight of `terms.py`, then seven of second order."""

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.harmonics import harmonic_fields
from opmctl.fields.terms import TERMS, term_fields

HEAD_RADIUS = 0.1
N_LINEAR, N_TERMS = len(TERMS), 15

_GRADIENTS = term_fields(np.eye(3))[..., 3:] - term_fields(np.zeros(3))[..., 3:]  # (3, 3, 5)
_FLAT = _GRADIENTS.reshape(9, 5)
_FROM_MATRIX = np.linalg.pinv(_FLAT)
_GOLDEN = (1 + 5**0.5) / 2

# An icosahedron, over which these terms are orthogonal, to each other and to the next order.
SHELL = np.array(
    [np.roll([0, a, b * _GOLDEN], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
) * (HEAD_RADIUS / np.hypot(1, _GOLDEN))


def local_fields(points: Array) -> Array:
    """(..., 3) -> (..., 3, 15): the field of one T, T/m or T/m² of each term."""
    return np.concatenate([term_fields(points), harmonic_fields(points, 3)[..., N_LINEAR:]], -1)


def local_patterns(positions: Array, directions: Array) -> Array:
    """(channels, 15): what each channel reads of one unit of each term."""
    return np.einsum("ci,cit->ct", directions, local_fields(positions))


def _weights() -> Array:
    on_shell = (local_fields(SHELL) ** 2).sum(axis=1).mean(axis=0)
    return np.sqrt(on_shell * np.repeat([1, 3 / 5, 3 / 7], [3, 5, 7]))


WEIGHTS = _weights()  # the rms over a head of one unit of each
FROM_SHELL = np.linalg.pinv(local_fields(SHELL).reshape(-1, N_TERMS))  # from the field there


def rms_of(terms: Array) -> float:
    """Over the head, of the first so many terms."""
    weighted = terms * WEIGHTS[: len(terms)]
    return float(np.sqrt(weighted @ weighted))


def gradient_of(terms: Array) -> Array:
    """The 3 × 3 matrix of dB_i/dx_j."""
    return np.asarray(_GRADIENTS @ terms[3:N_LINEAR])


def rotated(terms: Array, rotation: Array) -> Array:
    """The eight linear terms, in the axes that `rotation` leads to."""
    turned = rotation @ gradient_of(terms) @ rotation.T
    return np.concatenate([rotation @ terms[:3], _FROM_MATRIX @ turned.ravel()])


def fit_terms(patterns: Array, noise: Array | float, priors: Array) -> tuple[Array, Array]:
    """The matrix from readings to their likeliest terms, and those terms' covariance.

    `priors` are how large each term is expected to be, and keep what cannot be told near zero.
    """
    scaled = patterns * priors / np.reshape(noise, (-1, 1))
    inverse = np.linalg.inv(scaled.T @ scaled + np.eye(len(priors)))
    return priors[:, None] * inverse @ scaled.T / noise, inverse * np.outer(priors, priors)


def error_of(covariance: Array) -> float:
    """The rms error over the head, of terms with this covariance."""
    return float(np.sqrt(np.diag(covariance) @ WEIGHTS[: len(covariance)] ** 2))
