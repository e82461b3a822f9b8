"""From a step of the coils, and the slow readings that it caused, to what the coils do.

Each reading follows the field with a lag of its own, and the coils may have one too. Both are
fitted, so no step need be waited out. So is the room's drift; what is left over is the misfit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array

READING_LAGS = np.geomspace(0.01, 10, 91)
# A slow amplifier holds back all of a coil's field. Mu-metal walls hold back a part.
COIL_LAGS = np.array([1e-4, 0.035, 0.075, 0.12, 0.175, 0.24, 0.325, 0.48, 0.11, 0.2, 0.3, 0.44])
_LAGGING_SHARES = np.array([1.0] * 8 + [0.2] * 4)
_WALLS = np.flatnonzero(_LAGGING_SHARES < 1)
_ALL_LAGS = np.concatenate([READING_LAGS, COIL_LAGS])
_EVIDENCE = 6.0  # in log-likelihood, for one lag to differ from the rest
_FINER = 8
_SWALLOWED = 0.4
_LAST_READINGS = 5


class LaggedCurrents:
    """The currents as they would be felt through each of the lags that may be found."""

    def __init__(self, currents: Array) -> None:
        self.values: Array = np.repeat(currents[None], len(_ALL_LAGS), axis=0)

    def advance(self, currents: Array, seconds: float) -> None:
        self.values = currents + (self.values - currents) * np.exp(-seconds / _ALL_LAGS)[:, None]


@dataclass(frozen=True, eq=False)
class Reading:
    """One from each reference channel, as each one arrived."""

    times: Array
    tesla: Array
    lagged: Array  # (channels, lags, coils), from `LaggedCurrents`


@dataclass(frozen=True, eq=False)
class Lags:
    places: Array  # of each channel's in READING_LAGS, with a fraction
    coil: int  # in COIL_LAGS

    @classmethod
    def alike(cls, lag: float, n_channels: int) -> "Lags":
        place = np.interp(np.log(lag), np.log(READING_LAGS), range(len(READING_LAGS)))
        return cls(np.full(n_channels, place), 0)

    @property
    def readings(self) -> Array:
        return np.exp(np.interp(self.places, range(len(READING_LAGS)), np.log(READING_LAGS)))

    @property
    def coils(self) -> float:
        return float(COIL_LAGS[self.coil] * _LAGGING_SHARES[self.coil])

    def felt(self, reading: Reading) -> Array:
        """(channels, coils): the currents as far as each channel's reading has caught up."""
        both = _through_both(reading.lagged.transpose(0, 2, 1), [self.coil])[..., 0]
        return self.pick(both.transpose(0, 2, 1))

    def pick(self, by_lag: Array) -> Array:
        """(channels, READING_LAGS, ...) -> (channels, ...)."""
        below = np.minimum(self.places.astype(int), len(READING_LAGS) - 2)
        share = (self.places - below).reshape(-1, *[1] * (by_lag.ndim - 2))
        rows = np.arange(len(below))
        return np.asarray(by_lag[rows, below] * (1 - share) + by_lag[rows, below + 1] * share)


@dataclass(frozen=True, eq=False)
class Response:
    tesla: Array  # at each reference, for the whole step
    misfit: float  # the error that this may have, as a share of its largest
    room: Array  # what they would have read at the end, had there been no step


class Step:
    """The readings while the currents departed from `start` by multiples of `step`."""

    def __init__(self, readings: Sequence[Reading], start: Array, step: Array) -> None:
        self.step = step
        self.times = np.array([reading.times for reading in readings]).T
        self.tesla = np.array([reading.tesla for reading in readings]).T
        # In units of each coil's own step, since their currents may differ a thousandfold.
        shares = np.divide(1, step, where=step != 0, out=0 * step) / max(np.count_nonzero(step), 1)
        lagged = np.array([(reading.lagged - start) @ shares for reading in readings])
        # All of these are (channels, reading lags, coil lags, readings), or broadcast to it.
        self._felt = _through_both(lagged, range(len(COIL_LAGS))).transpose(1, 2, 3, 0)
        ages = (self.times - self.times[:, :1])[:, None, None]
        drift = np.linalg.qr(np.polynomial.polynomial.polyvander(ages[:, 0, 0], 2))[0][:, None]

        def without_drift(values: Array) -> Array:
            return np.asarray(values - values @ drift @ drift.swapaxes(-1, -2))

        # What is left of the readings' approach to the field before the step.
        tail = without_drift(np.exp(-ages / READING_LAGS[:, None, None]))
        tail /= np.linalg.norm(tail, axis=-1, keepdims=True) + 1e-12
        x, y = without_drift(self._felt), without_drift(self.tesla[:, None, None])
        self._x = x - (x * tail).sum(axis=-1, keepdims=True) * tail
        self._y = y - (y * tail).sum(axis=-1, keepdims=True) * tail
        explained = (self._x * self._y).sum(axis=-1) ** 2 / ((self._x**2).sum(axis=-1) + 1e-12)
        left = np.maximum(_finer((self._y**2).sum(axis=-1) - explained), 1e-25)
        # The logarithm lets a step that was disturbed say little about the lags.
        self.cost = len(readings) / 2 * np.log(left)

    def response(self, lags: Lags) -> Response:
        costs = self.cost[range(len(self.cost)), (lags.places * _FINER).round().astype(int)].sum(
            axis=0
        )
        alike = _WALLS if lags.coil in _WALLS else np.array([lags.coil])
        own = (
            costs.argmin()
            if costs.min() + _EVIDENCE < costs[alike].min()
            else alike[costs[alike].argmin()]
        )
        x, y = lags.pick(self._x[:, :, own]), lags.pick(self._y[:, :, 0])
        power = (x**2).sum(axis=1) + 1e-12
        tesla = (x * y).sum(axis=1) / power
        left = y - tesla[:, None] * x
        # Noise averages out over the readings. A disturbance, which is smooth, does not.
        noise = (np.diff(left, 2) ** 2).mean(axis=1) / 6
        smooth = np.maximum((left**2).sum(axis=1) - left.shape[1] * noise, 0)
        error = 2 * np.sqrt(((smooth / 2 + noise) / power).max())
        room = self.tesla - tesla[:, None] * lags.pick(self._felt[:, :, own])
        # The more the room moved, the more of that may have passed for the coils' doing.
        tail = np.exp(-(self.times - self.times[:, :1]) / lags.readings[:, None])
        tail, moved = (values - values.mean(axis=1, keepdims=True) for values in (tail, room))
        moved -= tail * ((tail * moved).sum(axis=1) / (tail**2).sum(axis=1))[:, None]
        error = np.hypot(error, _SWALLOWED * moved.std(axis=1).max())
        misfit = float(error / max(np.abs(tesla).max(), 1e-15))
        return Response(tesla, misfit, room[:, -_LAST_READINGS:].mean(axis=1))


def fit_lags(steps: Sequence[Step], sensors: Sequence[int]) -> Lags:
    """`sensors` says which each channel belongs to. The axes of one share a lag.

    So do all the sensors, and the coils have none, unless the readings show otherwise.
    """
    members = np.equal.outer(np.unique(sensors), sensors)
    costs = np.array([np.tensordot(members, step.cost, 1) for step in steps])
    cost = costs.sum(axis=0)  # (sensors, reading lags, coil lags)
    least = cost.min(axis=1, keepdims=True) + _EVIDENCE
    total = np.minimum(cost, least).sum(axis=0)
    total[:, 1:] += _EVIDENCE
    # Walls hold each coil's field back for a time of its own.
    walled = costs.sum(axis=1)[:, :, _WALLS].min(axis=2).sum(axis=0)
    if walled.min() + _EVIDENCE + len(steps) / 2 < total.min():
        usual = cost[:, walled.argmin(), _WALLS].sum(axis=0).argmin()
        return Lags(np.full(len(sensors), walled.argmin() / _FINER), int(_WALLS[usual]))
    shared, coil = np.unravel_index(total.argmin(), total.shape)
    cost, apart = cost[:, :, coil], cost[:, shared, coil] > least[:, 0, coil]
    places = np.where(apart, cost.argmin(axis=1), shared) / _FINER
    return Lags(places @ members, int(coil))


def _finer(values: Array) -> Array:
    """(channels, READING_LAGS, coil lags) -> `_FINER` times as many lags, by cubics."""
    places = np.arange((len(READING_LAGS) - 1) * _FINER + 1) / _FINER
    first = np.clip(places.astype(int) - 1, 0, len(READING_LAGS) - 4)
    weights = np.vander(places - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    return np.asarray(sum(weights[:, [k]] * values[:, first + k] for k in range(4)))


def _through_both(lagged: Array, coil_lags: Sequence[int]) -> Array:
    """(..., all lags) -> (..., reading lags, coil lags): two lags in turn, by partial fractions."""
    first, second = READING_LAGS[:, None], COIL_LAGS[coil_lags]
    slow = lagged[..., : len(READING_LAGS), None]
    other = lagged[..., None, len(READING_LAGS) + np.array(coil_lags)]
    share = _LAGGING_SHARES[coil_lags]
    return np.asarray(slow + share * second * (slow - other) / (first - second))
