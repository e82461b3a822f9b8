"""Which sensor channels are out of their usable range."""

from collections.abc import Mapping

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.messages.channels import Block, Layout
from opmctl.messages.events import AnyEvent, SaturationEnd, SaturationStart

# A channel stays flagged this long, so that a brief excursion is seen and a nod is one span.
HOLD_S = 0.5


class Saturation:
    def __init__(self, layout: Layout) -> None:
        self._rows = np.array(layout.picks("meg", "ref"), dtype=int)
        self._span = slice(0, self._rows.max(initial=-1) + 1)  # which needs no copy
        channels = [layout.channels[row] for row in self._rows]
        self.names = [channel.name for channel in channels]
        self._limits = np.array([channel.limit or np.inf for channel in channels])
        self._scalp = np.array([channel.kind == "meg" for channel in channels], dtype=bool)
        self._hold = round(HOLD_S * layout.sfreq)
        self._last_out = np.zeros(len(channels), dtype=int)
        self._flagged: Mask = np.zeros(len(channels), dtype=bool)
        self._latched = self._flagged
        # Peaks of this hold period and the one before: a sliding maximum at little cost.
        self._peaks: Array = np.zeros((2, len(channels)))
        self._period = 0

    @property
    def saturated(self) -> list[str]:
        return self._named(self._flagged)

    @property
    def range_used(self) -> Array:
        """Each channel's recent peak, as a share of its usable range."""
        return np.asarray(self._peaks.max(axis=0))

    @property
    def latched(self) -> list[str]:
        return self._named(self._latched)

    def latch(self) -> None:
        self._latched = self._latched | self._flagged

    def acknowledge(self) -> None:
        self._latched = np.zeros_like(self._latched)

    def set_limits(self, limits: Mapping[str, float]) -> None:
        self._limits = np.array(
            [limits.get(*pair) for pair in zip(self.names, self._limits, strict=True)]
        )

    def update(self, block: Block, blinded: bool = False) -> list[AnyEvent]:
        """`blinded` flags every scalp channel, however healthy its signal looks."""
        peaks = np.abs(block.data[self._span]).max(axis=1)[self._rows] / self._limits
        if blinded:
            peaks = np.where(self._scalp, np.maximum(peaks, 1.0), peaks)
        if block.end // self._hold != self._period:
            self._period = block.end // self._hold
            self._peaks[self._period % 2] = 0
        np.fmax(self._peaks[self._period % 2], peaks, out=self._peaks[self._period % 2])
        if (peaks < 1).all() and not self._flagged.any():
            return []

        out = ~(np.abs(block.data[self._rows]) < self._limits[:, None])  # NaN is out of range too
        out |= (self._scalp & blinded)[:, None]
        any_out = out.any(axis=1)
        self._last_out[any_out] = block.end - 1 - out[any_out, ::-1].argmax(axis=1)
        began = any_out & ~self._flagged
        ended = self._flagged & ~any_out & (block.end - self._last_out > self._hold)
        self._flagged = (self._flagged | began) & ~ended
        events: list[AnyEvent] = []
        if began.any():
            first = block.first_sample + int(out[began].any(axis=0).argmax())
            events.append(SaturationStart(self._named(began), sample=first))
        if ended.any():
            after = int(self._last_out[ended].max()) + 1
            events.append(SaturationEnd(self._named(ended), sample=after))
        return events

    def _named(self, mask: Mask) -> list[str]:
        return [self.names[index] for index in np.flatnonzero(mask)]
