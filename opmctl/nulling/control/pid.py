"""One `simple-pid` controller per coil."""

import numpy as np
from simple_pid import PID

from opmctl.aliases import Array

_ROUNDING = 1e-15  # A


class PidBank:
    """The error is in amperes: the current by which each coil is too high.

    Limits are the gate's business. `simple-pid` knows nothing of slew, and lets its integral grow
    while its output is clamped, so the integral is set afresh whenever the gate has cut a request.
    The same step starts each controller from the current that is flowing, without a jump.
    """

    def __init__(self, kp: float, ki: float, kd: float, first_error: Array) -> None:
        # With its default sample_time, simple-pid ignores every dt below 10 ms.
        self._pids = [PID(kp, ki, kd, sample_time=None) for _ in first_error]
        self._asked = [np.nan] * len(first_error)
        self._last_error: list[float] = first_error.tolist()

    def step(self, error: Array, flowing: Array, dt: float) -> Array:
        """The currents to ask for. `error` must be finite: one NaN would poison the integral."""
        errors = error.tolist()
        for index, (pid, current) in enumerate(zip(self._pids, flowing.tolist(), strict=True)):
            if not abs(current - self._asked[index]) < _ROUNDING:
                pid.auto_mode = False
                pid.set_auto_mode(True, last_output=current + pid.Kp * self._last_error[index])
            self._asked[index] = pid(errors[index], dt) or 0.0
        self._last_error = errors
        return np.array(self._asked)
