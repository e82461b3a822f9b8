"""Edges on the trigger lines."""

import numpy as np

from opmctl.aliases import Mask
from opmctl.messages.channels import TRIGGER_THRESHOLD_V, Block, Layout
from opmctl.messages.events import Trigger

# A line falls only well below its threshold, so that a slow or noisy edge counts once.
_FALL_SHARE = 0.5


class TriggerEdges:
    def __init__(self, layout: Layout) -> None:
        self._rows = np.array(layout.picks("trigger"), dtype=int)
        self._names = layout.names("trigger")
        self._rise = np.array(
            [layout.channels[row].threshold or TRIGGER_THRESHOLD_V for row in self._rows]
        )[:, None]
        self._high: Mask | None = None

    def update(self, block: Block) -> list[Trigger]:
        volts = block.data[self._rows]
        above = volts > self._rise
        if self._high is None:
            self._high = above[:, 0].copy()  # a line that is already high has shown no edge
        below = volts < self._rise * _FALL_SHARE
        events = []
        for line in np.where(self._high[:, None], below, above).any(axis=1).nonzero()[0].tolist():
            decided = np.flatnonzero(above[line] | below[line])
            levels = above[line, decided]
            for index in np.flatnonzero(np.diff(levels, prepend=self._high[line])):
                at = block.first_sample + int(decided[index])
                events.append(Trigger(self._names[line], bool(levels[index]), sample=at))
            self._high[line] = levels[-1]
        return sorted(events, key=lambda event: event.sample)
