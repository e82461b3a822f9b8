"""From probe currents and the readings they caused, to a matrix and what is wrong with it."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array

_DRIFT_SECONDS_PER_DEGREE = 5.0
_DEAD_SHARE = 0.1  # of the response that the rig file leads one to expect


def fit_response(
    times: Array, currents: Array, readings: Array, lags: Sequence[float]
) -> tuple[Array, float]:
    """The matrix (references, coils) and the one of `lags` that explain `readings` best.

    `currents` (n, coils) are the mean departures from the starting currents over the interval
    before each of the `readings` (n, references). Fitting the lag means that no step need be waited
    out. The room's drift, and the tail of the sensors' first approach to it, are fitted alongside.
    """
    span = times[-1] - times[0]
    degree = 1 + int(span / _DRIFT_SECONDS_PER_DEGREE)
    drift = np.polynomial.legendre.legvander(2 * (times - times[0]) / span - 1, degree)
    fits = []
    for lag in lags:
        tail = np.exp((times[0] - times) / lag)
        design = np.column_stack([lagged(times, currents, lag), tail, drift])
        solution = np.linalg.lstsq(design, readings)[0]
        misfit = float(np.linalg.norm(design @ solution - readings))
        fits.append((misfit, solution[: currents.shape[1]].T, lag))
    _, matrix, lag = min(fits, key=lambda fit: fit[0])
    return np.asarray(matrix, dtype=float), lag


def lagged(times: Array, currents: Array, lag: float) -> Array:
    """`currents` as the readings feel them: through a first-order lag."""
    intervals = np.diff(times, prepend=2 * times[0] - times[1])
    ages = np.maximum(times[:, None] - times, 0)
    return np.tril(np.exp(-ages / lag) * -np.expm1(-intervals / lag)) @ currents


def dead_coils(measured: Array, expected: Array) -> list[int]:
    strengths = np.linalg.norm(measured, axis=0)
    weak = strengths < _DEAD_SHARE * np.linalg.norm(expected, axis=0)
    return [int(index) for index in np.flatnonzero(weak)]
