"""The last seconds of every channel, in a ring of fixed size."""

import copy
import threading
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from opmctl.messages.channels import Block
from opmctl.messages.events import AnyEvent, Gap, Mark, Seek, Trigger

Samples = NDArray[np.float32]

_BYTES = 128 * 2**20
_LONGEST_S = 31

Drawn = Gap | Mark | Trigger


class History:
    """Written by the link's thread and read by the window's."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self.sfreq = sfreq
        self.capacity = int(min(_LONGEST_S * sfreq, max(_BYTES / 4 / n_channels, 1.5 * sfreq)))
        # Filled, not just reserved, so that the console's memory does not creep up as it runs.
        self._ring: Samples = np.full((n_channels, self.capacity), 0, np.float32)
        self._lock = threading.Lock()
        self._first: int | None = None
        self._events: deque[Drawn] = deque(maxlen=4000)
        self._spoilt: deque[tuple[int, int]] = deque(maxlen=1000)
        self.end = 0
        self.time_offset = 0.0  # s from the stream's time to a replayed file's own
        self.seeks = 0

    @property
    def start(self) -> int:
        return self.end if self._first is None else max(self._first, self.end - self.capacity)

    def add(self, block: Block) -> None:
        """Across a gap the last values are repeated, so that filters do not ring."""
        with self._lock:
            if self._first is None:
                self._first = self.end = block.first_sample
            if (missing := block.first_sample - self.end) > 0:
                self._events.append(Gap(missing, sample=self.end))
                self._spoilt.append((self.end, block.first_sample))
                last = self._ring[:, [(self.end - 1) % self.capacity]]
                self._put(
                    np.broadcast_to(last, (len(last), min(missing, self.capacity))),
                    block.first_sample,
                )
            self._put(block.data[:, -self.capacity :], block.end)

    def note(self, event: AnyEvent) -> None:
        with self._lock:
            if isinstance(event, Seek):  # what came before is of another time
                self._first = self.end = event.sample
                self.time_offset = event.position_s - event.sample / self.sfreq
                self.seeks += 1
                self._events.clear()
            elif isinstance(event, Mark) or (isinstance(event, Trigger) and event.high):
                self._events.append(event)

    def spoil(self, start: int, stop: int) -> None:
        """These samples may look healthy, but are no measure of the brain."""
        with self._lock:
            self._spoilt.append((start, stop))

    def read_sound(self, start: int, stop: int) -> Samples | None:
        """Every channel, unless part of that span is lost, spoilt or no longer kept."""
        data = self.read(range(len(self._ring)), start, stop) if start >= self.start else None
        with self._lock:
            sound = start >= self.start and not any(a < stop and b > start for a, b in self._spoilt)
        return data if sound else None

    def events(self, start: int) -> list[Drawn]:
        with self._lock:
            return [e for e in self._events if (e.end if isinstance(e, Gap) else e.sample) >= start]

    def read(self, rows: Sequence[int], start: int, stop: int) -> Samples:
        at, n = start % self.capacity, stop - start
        with self._lock:
            parts = (
                self._ring[rows, at : at + n],
                self._ring[rows, : max(at + n - self.capacity, 0)],
            )
        return np.nan_to_num(np.hstack(parts), copy=False, posinf=0, neginf=0)

    def frozen(self) -> "History":
        """A copy that stays as it is, to look through while paused."""
        with self._lock:
            twin = copy.copy(self)
            twin._ring, twin._events = self._ring.copy(), self._events.copy()
        twin._lock = threading.Lock()
        return twin

    def _put(self, data: NDArray[np.floating], end: int) -> None:
        n = data.shape[1]
        at = (end - n) % self.capacity
        fits = min(n, self.capacity - at)
        self._ring[:, at : at + fits] = data[:, :fits]
        self._ring[:, : n - fits] = data[:, fits:]
        self.end = end
