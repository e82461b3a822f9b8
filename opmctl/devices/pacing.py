"""Keeping something that has no clock of its own to real time."""

import time


class Pacer:
    """Works to a running deadline, so that late wake-ups do not add up."""

    def __init__(self) -> None:
        self._deadline: float | None = None

    def behind(self) -> float:
        """How long ago the last deadline was."""
        return 0.0 if self._deadline is None else time.perf_counter() - self._deadline

    def wait(self, seconds: float) -> None:
        """Return `seconds` after the last deadline."""
        now = time.perf_counter()
        self._deadline = (now if self._deadline is None else self._deadline) + seconds
        if self._deadline > now:
            time.sleep(self._deadline - now)
