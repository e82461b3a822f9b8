"""One `simple-pid` controller for each controlled term."""

import numpy as np
from simple_pid import PID

from opmctl.aliases import Array


class TermPids:
    """Only the change in each one's output is used, and it is added to what is flowing.

    `simple-pid` knows nothing of limits or slew, and lets its integral grow while its output is
    cut. This way what was cut is forgotten, so nothing winds up, and starting makes no jump.
    """

    def __init__(self, kp: float, ki: float, kd: float, first_error: Array) -> None:
        # With its default sample_time, simple-pid ignores every dt below 10 ms.
        self._pids = [PID(kp, ki, kd, sample_time=None) for _ in first_error]
        self._outputs = -kp * first_error

    def step(self, error: Array, dt: float) -> Array:
        """The change to make in each term. `error` must be finite: a NaN would stay for ever."""
        pairs = zip(self._pids, error.tolist(), strict=True)
        before, self._outputs = self._outputs, np.array([pid(value, dt) for pid, value in pairs])
        return self._outputs - before
