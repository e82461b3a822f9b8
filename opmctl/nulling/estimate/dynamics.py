"""From quick, small steps of all the coils at once to how the sensors' signals answer them.

The fit is made over frequency, and gives little weight to those at which the room is noisy.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array
from opmctl.nulling.estimate.phase import turn

_GRID_S = 0.0025
_BAND_HZ = (1.5, 45.0)
_LAGS = np.array([1e-6, *np.geomspace(0.001, 1, 43)])
_DELAYS = np.concatenate([np.arange(0, 0.02, 0.00025), np.geomspace(0.02, 0.2, 48)])
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How the field follows each coil. Times are in seconds."""

    gains: Array  # over what the matrix says: walls and gain errors keep them from being 1
    delays: Array  # from a write to the references' samples
    lags: Array
    interval: float  # from one write to the next

    @property
    def delay(self) -> float:
        """Round the whole loop, for slow signals."""
        return float((self.delays + self.lags).max()) + self.interval


@dataclass(frozen=True, eq=False)
class Answers:
    matrix: Array  # (channels, coils), T/A
    errors: Array  # standard errors of that
    delays: Array
    lags: Array


def fit_answers(tesla: Array, currents: Array, sfreq: float) -> Generator[None, None, Answers]:
    """From (channels, n) and (coils, n) departures. It yields often, to keep the loop going."""
    size = max(round(_GRID_S * sfreq), 1)
    step, scales = size / sfreq, np.abs(currents).max(axis=1) + 1e-15
    seen = _means(tesla, size)
    lagged = _lagged(_means(currents, size) / scales[:, None], step)
    hertz = np.fft.rfftfreq(seen.shape[1] - 1, step)
    band = (hertz >= _BAND_HZ[0]) & (hertz <= min(_BAND_HZ[1], 0.4 / step))
    turns = -2j * np.pi * hertz[band]

    def spectra(values: Array, later: int = 0) -> NDArray[np.complex128]:
        changes = np.diff(values)
        changes = np.pad(changes, [(0, 0)] * (changes.ndim - 1) + [(later, 0)])
        taper = np.hanning(values.shape[-1] - 1)
        return np.fft.rfft(changes[..., : len(taper)] * taper)[..., band]

    y, n_coils = spectra(seen), len(currents)
    lag, delay = np.zeros(n_coils, dtype=int), np.zeros(n_coils)
    matrix, x, left = np.zeros((len(y), n_coils)), np.zeros((n_coils, y.shape[1]), complex), y
    for number in range(_ROUNDS + 1):
        # The taper must fall on the same steps in both, so most of the delay is taken out first.
        later = int(np.median(delay) / step)
        choices, weights = spectra(lagged, later), _weights(left)
        phases = turn(np.outer(turns, _DELAYS - later * step))
        scores = []
        for coil in range(n_coils):
            rest = left + np.outer(matrix[:, coil], x[coil])
            overlap = ((weights * rest.conj()) * choices[:, coil, None] @ phases).real
            power = np.abs(choices[:, coil]) ** 2 @ weights.T + 1e-30
            scores.append((overlap**2 / power[..., None]).sum(axis=1))
            yield None
        for coil in range(n_coils):
            # At first the other coils hide each one's answer, so all are taken to be alike.
            score = scores[coil] if number else np.sum(scores, axis=0)
            lag[coil], place = np.unravel_index(score.argmax(), score.shape)
            delay[coil], x[coil] = _DELAYS[place], choices[lag[coil], coil] * phases[:, place]
        for _ in range(2):
            gram = (x.conj() * weights[:, None] @ x.T).real
            inverse = np.linalg.pinv(gram, hermitian=True)
            matrix = np.einsum("cjk,ck->cj", inverse, (weights * y @ x.conj().T).real)
            left = y - matrix @ x
            variance = (weights * np.abs(left) ** 2).mean(axis=1, keepdims=True)
            weights = _weights(left)
    errors = np.sqrt(variance * np.einsum("cjj->cj", inverse))
    return Answers(matrix / scales, errors / scales, delay, _LAGS[lag])


def _means(values: Array, size: int) -> Array:
    whole = values.shape[1] // size
    return values[:, : whole * size].reshape(len(values), whole, size).mean(axis=2)


def _lagged(values: Array, step: float) -> Array:
    """(coils, n) -> (lags, coils, n): the mean over each step of what comes through each lag."""
    kept = np.exp(-step / _LAGS)[:, None]
    in_mean = (1 - kept) * _LAGS[:, None] / step
    state, result = np.zeros((len(_LAGS), len(values))), []
    for value in values.T:
        behind = state - value
        result.append(value + behind * in_mean)
        state = value + behind * kept
    return np.stack(result, axis=-1)


def _weights(left: NDArray[np.complex128]) -> Array:
    power = np.pad(np.abs(left) ** 2, ((0, 0), (2, 2)), "edge")
    smooth = np.lib.stride_tricks.sliding_window_view(power, 5, axis=1).mean(axis=2)
    return np.asarray(1 / (smooth + np.median(smooth, axis=1, keepdims=True) + 1e-30))
