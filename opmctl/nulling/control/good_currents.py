"""Remembers the currents from before things went wrong."""

from collections import deque

import numpy as np

from opmctl.aliases import Array

_SPELL_S = 0.25
_MEMORY_S = 60.0
_SMALL = 0.15  # of the runaway distance


class GoodCurrents:
    """Means over short spells, in which mains and vibration cancel."""

    def __init__(self, currents: Array, now: float) -> None:
        self._good = deque([(now, currents)], maxlen=round(_MEMORY_S / _SPELL_S))
        self._candidate: tuple[float, Array] | None = None
        self._spell: list[tuple[Array, Array]] = []
        self._spell_began = now

    @property
    def last(self) -> Array:
        return self._good[-1][1]

    def before(self, time: float) -> Array:
        """Or the oldest that there are."""
        return next((good for at, good in reversed(self._good) if at <= time), self._good[0][1])

    def note(self, currents: Array, error: Array, now: float) -> None:
        """`error` is in each term's runaway distance."""
        self._spell.append((currents, error))
        if now < self._spell_began + _SPELL_S:
            return
        currents, error = (np.mean(values, axis=0) for values in zip(*self._spell, strict=True))
        self._spell, self._spell_began = [], now
        small = np.abs(error).max() < _SMALL
        # Trouble starts small, so currents count as good only once a good spell has followed.
        if small and self._candidate:
            self._good.append(self._candidate)
        self._candidate = (now, currents) if small else None
