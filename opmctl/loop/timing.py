"""How promptly the loop answers each block."""

import time

import numpy as np

from opmctl.aliases import Json

_KEPT = 2000  # the last ten seconds, at the usual period


class LoopTiming:
    """Written by the control thread, and read by the daemon's."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._seconds = np.zeros(_KEPT)
        self._count = 0
        self._arrived = np.inf
        self._late = 0

    def arrived(self) -> None:
        """A block is late if the loop has missed a whole turn since the one before."""
        now = time.perf_counter()
        self._late += now - self._arrived > 2 * self._period
        self._arrived = now

    def written(self) -> None:
        self._seconds[self._count % _KEPT] = max(time.perf_counter() - self._arrived, 0)
        self._count += 1

    def status(self) -> Json:
        ordered = np.sort(self._seconds[: max(min(self._count, _KEPT), 1)]) * 1000
        ranks = {"median_ms": 0.5, "p99_ms": 0.99, "max_ms": 1}
        figures = {
            key: round(float(ordered[int(q * (len(ordered) - 1))]), 3) for key, q in ranks.items()
        }
        return {
            "period_ms": round(1000 * self._period, 3),
            **figures,
            "late_blocks": int(self._late),
        }
