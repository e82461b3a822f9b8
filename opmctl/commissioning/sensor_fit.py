"""Sensors and coils fitted together, to what each channel reads of each coil.

No coil makes its own term alone, so each gets a field model with all eight. How much they leak is
not known either: each of several amounts is tried, and weighted by how well it explains the data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from opmctl.aliases import Array, Mask
from opmctl.fields.terms import TERMS, is_gradient, term_fields

# How well a rig file is taken to know things, as standard deviations.
_GAIN, _REFERENCE_DIRECTION = 0.035, np.radians(1.5)
_REFERENCE_PLACE, _SCALP_PLACE = 0.003, 0.06  # m
_LEAKS = (0.001, 0.003, 0.009, 0.027)
_RADIUS = 0.2  # m, at which a gradient is compared with a uniform field
_CURVATURE = 0.005  # of a coil's field at that radius, which linear terms cannot describe
_SIZES = np.array([1 / _RADIUS if is_gradient(term) else 1.0 for term in TERMS])
_SLOPES = (term_fields(np.eye(3)) - term_fields(np.zeros(3))) * _SIZES  # axis, component, term
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Problem:
    responses: Array  # (channels, coils), in any units for each coil
    noise: Array  # of each coil's responses
    terms: list[str]  # that each coil is meant to make
    sensor_of: NDArray[np.int_]
    is_reference: Mask  # by channel
    directions: Array  # (channels, 3), of which only the references' are used
    places: Array  # (sensors, 3), roughly for those on the scalp


@dataclass(frozen=True, eq=False)
class Solution:
    vectors: Array  # (channels, 3): gain times direction
    places: Array  # (sensors, 3)
    vector_errors: Array  # the root of the summed variances
    place_errors: Array
    leak: float
    misfit: float  # rms, as a share of a coil's field


def solve(problem: Problem) -> Solution:
    fit = _Fit(problem)
    values, tried = fit.first_guess(), []
    for leak in reversed(_LEAKS):
        values, variances, evidence = fit.best(values, leak)
        tried.append((values, variances, evidence, leak))
    means, variances, evidences, leaks = (np.array(column) for column in zip(*tried, strict=True))
    weights = np.exp(evidences - evidences.max())
    weights /= weights.sum()
    mean = weights @ means
    vectors, places, _ = fit.split(mean)
    errors = fit.split(weights @ (variances + (means - mean) ** 2))
    vector_errors, place_errors = (np.sqrt(part.sum(axis=1)) for part in errors[:2])
    misfit = float(np.sqrt(np.mean((fit.predicted(mean) - fit.responses) ** 2)))
    return Solution(vectors, places, vector_errors, place_errors, float(weights @ leaks), misfit)


class _Fit:
    def __init__(self, problem: Problem) -> None:
        self._problem, fixed = problem, problem.is_reference
        self._own = np.eye(len(TERMS))[[TERMS.index(term) for term in problem.terms]]
        self._shapes = (len(fixed), 3), problem.places.shape, self._own.shape
        self._starts = np.cumsum([0, *(rows * columns for rows, columns in self._shapes)])
        # The references give each coil's strength and sign well enough to scale by.
        meant = self._patterns(problem.directions, problem.places)[fixed] @ self._own.T
        strengths = (meant * problem.responses[fixed]).sum(axis=0) / (meant**2).sum(axis=0)
        self.responses, self._noise = problem.responses / strengths, problem.noise / abs(strengths)

    def split(self, values: Array) -> list[Array]:
        """Into the channels' vectors, the sensors' places and the coils' models."""
        parts = np.split(values, self._starts[1:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def first_guess(self) -> Array:
        vectors = self.responses[:, [self._problem.terms.index(term) for term in TERMS[:3]]]
        return np.concatenate([vectors.ravel(), self._problem.places.ravel(), self._own.ravel()])

    def predicted(self, values: Array) -> Array:
        vectors, places, models = self.split(values)
        return self._patterns(vectors, places) @ models.T

    def best(self, values: Array, leak: float) -> tuple[Array, Array, float]:
        """The likeliest values, their variances, and the logarithm of the evidence for `leak`."""
        for _ in range(_ROUNDS):
            left, slopes, log_widths = self._linearised(values, leak)
            factor = linalg.cho_factor((slopes.T @ slopes).toarray())
            step = linalg.cho_solve(factor, slopes.T @ left)
            values, gained = values + step, step @ (slopes.T @ left)
            if gained < 1:
                break
        squares = left @ left - gained
        inverse, _ = linalg.lapack.dpotri(factor[0])
        # A fit that is worse than the stated errors allow shows that they were too small.
        variances = np.diag(inverse) * max(squares / (len(left) - len(values)), 1)
        return values, variances, -squares / 2 - np.log(np.diag(factor[0])).sum() - log_widths

    def _patterns(self, vectors: Array, places: Array) -> Array:
        fields = term_fields(places[self._problem.sensor_of]) * _SIZES
        return np.einsum("ci,cit->ct", vectors, fields)

    def _linearised(self, values: Array, leak: float) -> tuple[Array, sparse.csr_array, float]:
        """What is left of the data and of the priors, and its slopes, in standard deviations."""
        problem, (vectors, places, models) = self._problem, self.split(values)
        fixed, at = problem.is_reference, problem.sensor_of
        v_index, p_index, m_index = self.split(np.arange(len(values), dtype=float))
        radii = np.linalg.norm(problem.places[at], axis=1, keepdims=True) / _RADIUS
        fields = np.einsum("cit,kt->cki", term_fields(places[at]) * _SIZES, models)
        levers = np.einsum("ci,jit,kt->ckj", vectors, _SLOPES, models)
        patterns = self._patterns(vectors, places)[:, None]
        gains = np.linalg.norm(vectors, axis=1, keepdims=True)
        stated = problem.directions[fixed]
        across = np.eye(3) - stated[:, :, None] * stated[:, None]
        known = np.isin(np.arange(len(places)), at[fixed])[:, None]
        stray = self._own == 0
        groups: list[tuple[Array, Array | float, list[tuple[Array | float, Array]]]]
        groups = [  # what is left, its standard deviation, and its slopes with their columns
            (
                self.responses - self.predicted(values),
                np.hypot(self._noise, _CURVATURE * np.maximum(radii, 0.4) ** 2),
                [(fields, v_index[:, None]), (levers, p_index[at, None]), (patterns, m_index)],
            ),
            (1 - gains[:, 0], _GAIN, [(vectors / gains, v_index)]),
            (
                -(across @ vectors[fixed, :, None])[..., 0],
                _REFERENCE_DIRECTION,
                [(across, v_index[fixed, None])],
            ),
            (
                problem.places - places,
                np.where(known, _REFERENCE_PLACE, _SCALP_PLACE),
                [(1.0, p_index[..., None])],
            ),
            (-models[stray], leak, [(1.0, m_index[stray, None])]),
        ]
        lefts, entries, log_widths = list[Array](), [], 0.0
        for left, width, parts in groups:
            widths = np.broadcast_to(width, left.shape)
            rows = sum(map(len, lefts)) + np.arange(left.size).reshape(*left.shape, 1)
            for slope, columns in parts:
                entry = np.broadcast_arrays(slope / widths[..., None], rows, columns)
                entries.append(np.reshape(entry, (3, -1)))
            lefts.append((left / widths).ravel())
            log_widths += np.log(widths).sum()
        data, *where = np.hstack(entries)
        slopes = sparse.csr_array((data, tuple(index.astype(int) for index in where)))
        return np.concatenate(lefts), slopes, log_widths
