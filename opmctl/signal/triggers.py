"""Edges on the trigger lines."""

from collections.abc import Mapping

import numpy as np

from opmctl.aliases import Mask
from opmctl.messages.channels import TRIGGER_THRESHOLD_V, Block, Layout
from opmctl.messages.events import Trigger

# A line falls only well below its threshold, so that a slow or noisy edge counts once.
_FALL_SHARE = 0.5


class TriggerEdges:
    def __init__(self, layout: Layout, levels: Mapping[str, tuple[float, float]] = {}) -> None:
        """`levels` are where lines that are not as `layout` says fall and rise."""
        self._rows = np.array(layout.picks("trigger"), dtype=int)
        self._names = layout.names("trigger")
        stated = [layout.channels[row].threshold or TRIGGER_THRESHOLD_V for row in self._rows]
        pairs = [
            levels.get(n, (_FALL_SHARE * v, v)) for n, v in zip(self._names, stated, strict=True)
        ]
        self._fall, self.rise = np.reshape(pairs, (-1, 2)).T[:, :, None]
        self._high: Mask | None = None

    def update(self, block: Block) -> list[Trigger]:
        volts = block.data[self._rows]
        above = volts > self.rise
        if self._high is None:
            self._high = above[:, 0].copy()  # a line that is already high has shown no edge
        below = volts < self._fall
        events = []
        for line in np.where(self._high[:, None], below, above).any(axis=1).nonzero()[0].tolist():
            decided = np.flatnonzero(above[line] | below[line])
            levels = above[line, decided]
            for index in np.flatnonzero(np.diff(levels, prepend=self._high[line])):
                at = block.first_sample + int(decided[index])
                events.append(Trigger(self._names[line], bool(levels[index]), sample=at))
            self._high[line] = levels[-1]
        return sorted(events, key=lambda event: event.sample)
