"""Whether sensors that are zeroing are still on their way, by their own field-zero readings."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from opmctl.aliases import Array
from opmctl.units import NANO

_SPAN_S = 0.5
_MOVING = 0.04 * NANO  # in a span: three times what a mean of its readings is good to


class Convergence:
    """A slow sensor's readings move one way, ever less. A worn one's also follow the head."""

    def __init__(self, n_channels: int, references: Iterable[int]) -> None:
        self._references = list(references)
        self._means: deque[Array] = deque(maxlen=5)
        self._sum, self._count, self._since = np.zeros(n_channels), np.zeros(n_channels), 0.0
        self.under_way = False

    def observe(self, applied: Array, now: float) -> None:
        """`applied` is NaN for a channel that has no new reading."""
        new = np.isfinite(applied)
        self._sum[new] += applied[new]
        self._count += new
        if now < self._since + _SPAN_S:
            return
        self._means.append(self._sum / np.where(self._count, self._count, np.nan))
        self._sum[:], self._count[:], self._since = 0, 0, now
        steps = np.diff(self._means, axis=0)
        if len(steps) == 4:
            size = steps * np.sign(steps[-1])
            slowing = (np.diff(size, axis=0) < _MOVING / 2).all(axis=0)
            slow = size[-1] > 0.5 * size[-2]  # or little is left to come
            room = np.nan_to_num(size[-1, self._references]).max(initial=0)
            self.under_way = bool((slowing & slow & (size[-1] > _MOVING + 2 * room)).any())
