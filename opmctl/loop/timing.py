"""How promptly the loop answers each block."""

import time

import numpy as np

from opmctl.messages.status import Timing

_KEPT = 2000  # the last ten seconds, at the usual period
_DRIFT = 2e-4  # between the DAQ's crystal and the PC's


class LoopTiming:
    """Written by the control thread, and read by the daemon's."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._seconds = np.zeros(_KEPT)
        self._count = 0
        self._arrived = np.inf
        self._late = 0
        self._soonest, self._worst_lag = np.inf, 0.0  # the PC's clock less the samples', at best

    def arrived(self, taken: float) -> None:
        """`taken` is when its first sample was, by the sample clock.

        A block is late if the loop has missed a whole turn since the one before.
        """
        now = time.perf_counter()
        self._late += now - self._arrived > 2 * self._period
        self._soonest = min(now - taken, self._soonest + _DRIFT * max(now - self._arrived, 0))
        self._worst_lag = max(self._worst_lag, now - taken - self._soonest)
        self._arrived = now

    def written(self) -> None:
        self._seconds[self._count % _KEPT] = max(time.perf_counter() - self._arrived, 0)
        self._count += 1

    def status(self) -> Timing:
        ordered = np.sort(self._seconds[: max(min(self._count, _KEPT), 1)]) * 1000
        median, p99, most = (
            round(float(ordered[int(share * (len(ordered) - 1))]), 3) for share in (0.5, 0.99, 1)
        )
        return Timing(
            round(1000 * self._period, 3),
            median,
            p99,
            most,
            int(self._late),
            round(1000 * self._worst_lag, 1),
        )
