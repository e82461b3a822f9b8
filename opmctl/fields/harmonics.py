"""Fields whose sources are far away: the gradients of harmonic polynomials, by order."""

import itertools
from functools import cache

import numpy as np

from opmctl.aliases import Array


def n_terms(order: int) -> int:
    """3 uniform, then 5 gradients, then 7 more."""
    return order * (order + 2)


def harmonic_fields(points: Array, order: int) -> Array:
    """(..., 3) -> (..., 3, terms). Each has an rms of 1 over the unit sphere, within its order."""
    columns = []
    for degree in range(1, order + 1):
        powers, slopes = _polynomials(degree)
        columns.append(
            np.einsum("...m,amt->...at", np.prod(points[..., None, :] ** powers, axis=-1), slopes)
        )
    return np.concatenate(columns, axis=-1)


def hfc_vectors(positions: Array, directions: Array, order: int) -> Array:
    """(channels, vectors): an orthonormal basis for what placed channels see of such fields."""
    centred = positions - positions.mean(axis=0)
    fields = harmonic_fields(centred / max(np.abs(centred).max(), 1e-3), order)
    vectors, sizes, _ = np.linalg.svd(
        np.einsum("ca,cat->ct", directions, fields), full_matrices=False
    )
    return vectors[:, sizes > 1e-9 * sizes[0]]


@cache
def _polynomials(degree: int) -> tuple[Array, Array]:
    """The monomials one below `degree` (m, 3), and each field's amounts of them (3, m, terms)."""
    potentials, lower, lowest = (_monomials(degree - drop) for drop in range(3))
    slopes = _derivatives(potentials, lower)
    laplacian = np.einsum("aij,ajk->ik", _derivatives(lower, lowest), slopes)
    harmonic = np.linalg.svd(np.vstack([laplacian, np.zeros(len(potentials))]))[2][len(lowest) :].T
    slopes, powers = slopes @ harmonic, np.array(lower, dtype=float)
    # The mean of each product of two monomials over the sphere, to make the fields orthonormal.
    means = np.array([[_sphere_mean(np.add(p, q)) for q in lower] for p in lower])
    sizes, mixes = np.linalg.eigh(np.einsum("amt,mn,anu->tu", slopes, means, slopes))
    return powers, slopes @ (mixes / np.sqrt(sizes) @ mixes.T)


def _monomials(degree: int) -> list[tuple[int, ...]]:
    return [p for p in itertools.product(range(degree, -1, -1), repeat=3) if sum(p) == degree]


def _derivatives(higher: list[tuple[int, ...]], lower: list[tuple[int, ...]]) -> Array:
    matrix = np.zeros((3, len(lower), len(higher)))
    for column, powers in enumerate(higher):
        for axis in np.flatnonzero(powers):
            row = lower.index(tuple(p - (a == axis) for a, p in enumerate(powers)))
            matrix[axis, row, column] = powers[axis]
    return matrix


def _sphere_mean(powers: Array) -> float:
    if (powers % 2).any():
        return 0.0
    above = np.prod([np.prod(np.arange(1, p, 2)) for p in powers])
    return float(above / np.prod(np.arange(1, powers.sum() + 2, 2)))
