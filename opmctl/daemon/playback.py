"""A recording as a source: its samples, marks and gaps, as they were."""

from collections import deque
from collections.abc import Iterator

from opmctl.common.data import Block, Json
from opmctl.common.errors import CommandRefused, InputError
from opmctl.common.pacing import Pacer
from opmctl.daemon.source import Live, Tick
from opmctl.nulling.controller import NullingStatus
from opmctl.recording.base import Recording

_STATUS = NullingStatus("replay")


class Playback:
    can_wait = True
    rig = None

    def __init__(self, recording: Recording, name: str, speed: float | None) -> None:
        """A `speed` of None is as fast as possible."""
        self._recording = recording
        self.layout = recording.layout
        self.provenance: Json = {"kind": "replay", "file": name}
        self._speed = speed
        self._block_size = max(1, round(self.layout.sfreq * min(0.02 * (speed or 10), 0.2)))
        self._pacer = Pacer()
        self._next = 0
        # Trigger edges and saturation are found in the samples again, as they are when live.
        self._marks = deque(event for event in recording.events if event.kind in ("mark", "bad"))
        self._gaps = deque(event for event in recording.events if event.kind == "gap")

    @property
    def live(self) -> Live:
        raise CommandRefused("A recording is being played back: there are no coils or sensors.")

    def start(self) -> None:
        """There is no clock to start."""

    def step(self) -> Tick | None:
        before = start = self._next
        while self._gaps and self._gaps[0].sample <= start:
            gap = self._gaps.popleft()
            start = max(start, gap.sample + gap.details["n_samples"])
        total = self._recording.n_samples
        if start >= total:
            return None
        stop = min(start + self._block_size, self._gaps[0].sample if self._gaps else total, total)
        try:
            block = Block(start, self._recording.read(start, stop))
        except (OSError, ValueError) as error:
            raise InputError(f"The recording can no longer be read: {error}") from None
        marks = []
        while self._marks and (self._marks[0].sample < stop or stop == total):
            marks.append(self._marks.popleft())
        self._next = stop
        if self._speed:
            self._pacer.wait((stop - before) / self.layout.sfreq / self._speed)
        return Tick(block, marks, _STATUS)

    def wind_down(self) -> Iterator[Tick]:
        return iter(())
