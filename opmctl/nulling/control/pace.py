"""When the coils follow the error: all the time, or in quiet tracking only now and then."""

import math

import numpy as np

from opmctl.aliases import Array

MOVE_S = 0.6  # as half a cosine, which leaves next to nothing above 10 Hz

_SLOW_S = 0.2
_DONE = 0.3  # of the quiet band


class Pace:
    """What has built up is taken out gently. Whatever comes on top of that is answered at once."""

    def __init__(self, quiet: float, weights: Array, error: Array) -> None:
        """`quiet` is an rms over the head, of which `weights` say how much each term makes."""
        self._quiet, self._weights = quiet, weights
        self._slow_error = self._excused = error
        self._moving_for: float | None = None
        self._extra: Array | None = None  # what the coils make beyond the planned move, smoothed
        self._begin_move()

    def step(self, error: Array, made: Array, seconds: float) -> Array | None:
        """The error to act on, or None to keep still. `made` is the coils' part of each term."""
        if not self._quiet and (self._moving_for or 0) >= MOVE_S:
            return error
        share = -math.expm1(-seconds / _SLOW_S)
        if self._moving_for is None:
            self._slow_error = self._slow_error + share * (error - self._slow_error)
            if self._size(self._slow_error) < self._quiet:
                return None
            # The smoothed error lags, and to answer the rest at once would be a jolt.
            sudden = error - self._slow_error
            self._slow_error += sudden * min(self._quiet / (self._size(sudden) or np.inf), 1)
            self._begin_move()
        assert self._moving_for is not None
        self._moving_for += seconds
        done = math.sin(math.pi / 2 * min(self._moving_for / MOVE_S, 1)) ** 2
        error = error - self._excused * (1 - done)
        if not self._quiet:
            return error
        self._slow_error = self._slow_error + share * (error - self._slow_error)
        # While the room is still on the move, the error is small but the coils are not at rest.
        extra = made + self._excused * done
        self._extra = extra if self._extra is None else self._extra + share * (extra - self._extra)
        unrest = max(self._size(self._slow_error), self._size(extra - self._extra) / 2)
        if self._moving_for >= MOVE_S and unrest < _DONE * self._quiet:
            self._moving_for = None
            return None
        return error

    def _begin_move(self) -> None:
        self._moving_for, self._extra = 0.0, None
        self._excused, self._slow_error = self._slow_error, np.zeros_like(self._slow_error)

    def _size(self, terms: Array) -> float:
        return float(np.linalg.norm(terms * self._weights))
