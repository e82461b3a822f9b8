"""How many samples a stream has lost. LSL does not number them, so the times have to tell."""

import numpy as np

from opmctl.aliases import Array

_LONGEST_JITTER_S = 0.25
_EVEN = 0.02  # of a sample
_CLOCK_CHANGE_S = 60.0  # a jump by so much more than the PC saw pass is no break
_AGREEMENT_S = 0.5


class Breaks:
    """Some senders stamp samples by the sensors' own clock, and others as they happen to send.

    So a short jump is a break only in a stream whose stamps have been even.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._last_stamp: float | None = None
        self._last_arrival = 0.0
        self._even_for = 0  # samples
        self._ever_uneven = False

    def missing(self, stamps: Array, now: float, after_silence: bool) -> Array:
        """How many were lost just before each. `stamps` are all that had arrived by `now`."""
        elapsed, self._last_arrival = now - self._last_arrival, now
        before = stamps[0] - 1 / self._sfreq if self._last_stamp is None else self._last_stamp
        first, self._last_stamp = self._last_stamp is None, float(stamps[-1])
        extra = np.diff(stamps, prepend=before) * self._sfreq - 1
        missing, reached = np.zeros(len(stamps)), 0
        for at in np.flatnonzero(~(np.abs(extra) < _EVEN)).tolist():
            self._even_for += at - reached
            reached = at
            if self._is_break(extra[at], elapsed):
                missing[at] = round(extra[at])
            else:
                self._even_for, self._ever_uneven = 0, True
        self._even_for += len(stamps) - reached
        if after_silence and not first:
            # A sender may restart its clock, or count on as if there had been no break. Samples
            # that were only held up on the way have all arrived by now, and fill the time.
            unexplained = elapsed * self._sfreq - len(stamps) - missing.sum()
            if unexplained > _AGREEMENT_S * self._sfreq:
                missing[int(np.argmax(np.abs(extra) >= _EVEN))] += round(unexplained)
        return missing

    def _is_break(self, extra: float, elapsed: float) -> bool:
        if not 0.5 < extra < (elapsed + _CLOCK_CHANGE_S) * self._sfreq:
            return False
        jitter = _LONGEST_JITTER_S * self._sfreq
        whole = abs(extra - round(extra)) < _EVEN
        return extra > jitter or self._even_for > jitter or (whole and not self._ever_uneven)
