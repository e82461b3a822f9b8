"""What each coil does: to the references, and to each of the terms that are controlled."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.fields.frames import head_points
from opmctl.fields.terms import term_fields

# A mixture of currents that does under this share of what one coil would is hardly used.
_REGULARISATION = 0.01
_REACHABLE = 0.3  # of a term, on the same scale; less is only other coils' leakage
_LIKENESS = 0.8  # the cosine between what a coil did to the references and what it should have
_LEAST_INDEPENDENCE = 0.1  # smallest singular value once each pattern has length 1


def head_weights(terms: Sequence[str]) -> Array:
    """The rms field over a head of one unit of each term, which makes the terms comparable."""
    return np.sqrt((term_fields(head_points(), terms) ** 2).sum(axis=1).mean(axis=0))


class CoilModel:
    """There may be more coils than terms, and a coil may make several."""

    def __init__(
        self, terms: Sequence[str], ideal: Array, matrix: Array, own: Array | None = None
    ) -> None:
        """`ideal` is (references, terms), by geometry. `matrix` is (references, coils), in T/A.

        `own` is (terms, coils), with a 1 at the term that each coil is meant to make, if any is.
        """
        self.matrix = matrix
        self.weights = head_weights(terms)
        working = matrix.any(axis=1)  # a row of zeros is a reference that was not
        self.terms_per_amp = _terms_per_amp(ideal[working], matrix[working], own)
        self.amps_per_term = self.inverse(np.ones(matrix.shape[1], dtype=bool))[0]
        # What the references read of each term as these coils make it, their gain errors included.
        self.patterns = matrix @ self.amps_per_term

    @property
    def rms_per_amp(self) -> Array:
        return np.asarray(self.terms_per_amp * self.weights[:, None])

    def inverse(self, free: Mask) -> tuple[Array, Mask]:
        """(coils, terms): the least currents in the `free` coils that make each term.

        A term that they cannot make is left out, and named in the mask. To chase it with their
        leakage would spoil the terms that they can.
        """
        weighted = self.rms_per_amp
        lengths = np.linalg.norm(weighted, axis=0)
        scale = free / np.where(lengths > 0, lengths, np.inf)
        unreachable = np.linalg.norm(weighted * scale, axis=1) < _REACHABLE
        unit = weighted * scale * ~unreachable[:, None]
        gram = unit @ unit.T + _REGULARISATION**2 * np.eye(len(unit))
        return scale[:, None] * np.linalg.solve(gram, unit).T * self.weights, unreachable

    def estimator(self, usable: Mask, terms: Mask | bool = True) -> Array:
        """(terms, references): from what the usable references read to each of those terms."""
        return np.asarray(np.linalg.pinv(self.patterns * usable[:, None] * terms), dtype=float)


def _terms_per_amp(ideal: Array, matrix: Array, own: Array | None) -> Array:
    """Only geometry can tell what a coil makes of the other terms.

    A reversed reading, or a wrong direction in the rig file, belies the geometry. Each coil is then
    taken to make its own term alone, which the measured matrix can still null.
    """
    fitted = np.linalg.pinv(ideal) @ matrix
    if own is None:
        return fitted
    meant = ideal @ own
    overlap = (meant * matrix).sum(axis=0)
    seen, due = np.linalg.norm(matrix, axis=0), np.linalg.norm(meant, axis=0)
    if (np.abs(overlap) >= _LIKENESS * seen * due).all():
        return fitted
    first = (own.T @ own).argmax(axis=0)  # of the coils that share each one's term
    polarity = np.sign((matrix * matrix[:, first]).sum(axis=0)) * np.copysign(1, overlap[first])
    return own * polarity * seen / np.where(due > 0, due, np.inf)


def confused(patterns: Array, full: Array) -> list[int]:
    """The columns of which some mixture is all but invisible to the references.

    `full` is what all the references would see. Without it, the faint leakage that is left of a
    column whose own references have gone would be scaled up to look like a pattern.
    """
    lengths = np.maximum(np.linalg.norm(patterns, axis=0), np.linalg.norm(full, axis=0) / 2)
    unit = patterns / np.where(lengths > 0, lengths, 1)
    squares, mixtures = np.linalg.eigh(unit.T @ unit)
    invisible = mixtures[:, squares < _LEAST_INDEPENDENCE**2]
    return [int(index) for index in np.flatnonzero(np.linalg.norm(invisible, axis=1) > 0.2)]
