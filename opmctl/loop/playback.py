"""A recording as a source: its samples, marks and gaps, as they were."""

import bisect
import time
from collections.abc import Iterator
from dataclasses import replace

from opmctl.aliases import Json
from opmctl.devices.pacing import Pacer
from opmctl.errors import CommandRefused, InputError
from opmctl.loop.source import Live, Tick
from opmctl.messages.channels import Block
from opmctl.messages.events import Event
from opmctl.nulling.controller import NullingStatus
from opmctl.recording.base import Recording

_STATUS = NullingStatus("replay")
_IDLE_S = 0.02


class Playback:
    """The stream's sample numbers count on through a seek or a loop, so that neither is a gap."""

    can_wait = True
    rig = None

    def __init__(self, recording: Recording, name: str, speed: float | None) -> None:
        """A `speed` of None is as fast as possible."""
        self._recording = recording
        self.layout = recording.layout
        self.provenance: Json = {"kind": "replay", "file": name}
        self.speed = speed
        self.paused = self.looping = False
        self.stays_at_end = False  # for a viewer, who may want to go back
        self._pacer = Pacer()
        self._position = 0  # in the file
        self._shift = 0  # from there to the stream
        self._news: list[Event] = []
        # Trigger edges and saturation are found in the samples again, as they are when live.
        self._marks = [event for event in recording.events if event.kind in ("mark", "bad")]
        self._gaps = [event for event in recording.events if event.kind == "gap"]

    @property
    def live(self) -> Live:
        raise CommandRefused("A recording is being played back: there are no coils or sensors.")

    def start(self) -> None:
        """There is no clock to start."""

    def seek(self, seconds: float) -> None:
        length = self._recording.n_samples / self.layout.sfreq
        if not 0 <= seconds <= length:
            raise CommandRefused(f"The recording runs from 0 to {length:.3f} s.")
        target = round(seconds * self.layout.sfreq)
        self._shift += self._position - target
        self._position = target
        self._news.append(Event(target + self._shift, "seek", {"position_s": seconds}))

    def step(self) -> Tick | None:
        if self._position >= self._recording.n_samples and not self.paused:
            if self.looping and self._recording.n_samples:
                self.seek(0)
            elif not self.stays_at_end:
                return None
        block = None
        if self.paused or self._position >= self._recording.n_samples:
            self._pacer = Pacer()
            time.sleep(_IDLE_S)
        else:
            block = self._next_block()
        events, self._news = self._news, []
        return Tick(block, events, _STATUS, self._status())

    def wind_down(self) -> Iterator[Tick]:
        return iter(())

    def _next_block(self) -> Block | None:
        sfreq, total = self.layout.sfreq, self._recording.n_samples
        before = start = self._position
        stop = total
        for gap in self._gaps:
            if gap.sample > start:
                stop = min(gap.sample, total)
                break
            start = max(start, gap.sample + gap.details["n_samples"])
        size = max(1, round(sfreq * min(0.02 * (self.speed or 5), 0.1)))
        self._position = stop = min(start + size, stop)
        first, last = (
            bisect.bisect_left(self._marks, n, key=lambda e: e.sample) for n in (before, stop)
        )
        marks = self._marks[first : None if stop == total else last]
        self._news += [replace(mark, sample=mark.sample + self._shift) for mark in marks]
        try:
            block = (
                Block(start + self._shift, self._recording.read(start, stop))
                if start < stop
                else None
            )
        except (OSError, ValueError) as error:
            raise InputError(f"The recording can no longer be read: {error}") from None
        if self.speed:
            self._pacer.wait((stop - before) / sfreq / self.speed)
        else:
            self._pacer = Pacer()
        return block

    def _status(self) -> Json:
        return {
            "position_s": self._position / self.layout.sfreq,
            "length_s": self._recording.n_samples / self.layout.sfreq,
            "speed": self.speed or "max",
            "paused": self.paused,
            "loop": self.looping,
        }
