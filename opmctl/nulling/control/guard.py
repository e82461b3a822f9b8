"""Notices when tracking may be doing harm. Whether it is, only holding the coils can show.

A tram looks much like a runaway, and vibration like ringing. So nothing here is a verdict.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from opmctl.aliases import Array
from opmctl.nulling.estimate.dynamics import Dynamics

_MOST_SWINGS = 5
_FIRST_SWING = 0.2  # of the runaway distance


class Sign(StrEnum):
    OSCILLATING = "oscillating"
    DIVERGING = "diverging"
    DISPUTED = "disputed"  # by the other references, or by the scalp sensors
    BLIND = "blind"  # references have gone that were needed


@dataclass(frozen=True)
class Trouble:
    sign: Sign
    terms: tuple[int, ...] = ()
    began_s: float = 2.0  # how long ago, at most


class Guard:
    """Errors and fields are in units of each term's runaway distance."""

    def __init__(self, dynamics: Dynamics, made: Array, swing: float = _FIRST_SWING) -> None:
        self.swing = swing  # an error smaller than this is the room's own unrest
        self.peak = 0.0  # of the error, lately
        self._delay = dynamics.delay
        self._memory = max(1.0, 20 * dynamics.delay)
        self._side, self._swings = np.zeros_like(made), np.zeros_like(made)
        self._slow_error, self._slow_made = np.zeros_like(made), made

    def check(self, error: Array, made: Array, good: Array, seconds: float) -> Trouble | None:
        """`made` is what the coils make now, and `good` what the last good currents made."""
        size, kept = np.abs(error), np.exp(-seconds / self._memory)
        self.peak = max(self.peak * kept, size.max())
        share = -np.expm1(-seconds / (2 * self._delay))
        self._slow_error = self._slow_error + share * (error - self._slow_error)
        self._slow_made = self._slow_made + share * (made - self._slow_made)
        self._swings *= kept
        if size.max() < self.swing:
            return None
        side = np.where(size > self.swing, np.sign(error), self._side)
        self._swings += side * self._side < 0
        self._side = side
        if (terms := self._swings > _MOST_SWINGS).any():
            return Trouble(Sign.OSCILLATING, tuple(np.flatnonzero(terms).tolist()))
        # The coils have moved by about as much as the error, and it grows as fast as they move.
        moved, growth = np.abs(made - good), (error - self._slow_error) * np.sign(error)
        terms = (size > 1) & (moved > 0.4 * size) & (growth > 0.5 * np.abs(made - self._slow_made))
        if terms.any():
            sign = Sign.OSCILLATING if self._swings[terms].max() > 2 else Sign.DIVERGING
            return Trouble(sign, tuple(np.flatnonzero(terms).tolist()))
        return None
