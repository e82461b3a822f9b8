"""A queue of ticks from one thread to another, bounded in bytes."""

import threading
from dataclasses import replace

from opmctl.loop.source import Tick

CAPACITY = 48 * 2**20  # 2.5 s of the largest shipped rig, and minutes of the default one
_OVERHEAD = 500  # roughly, of a tick's Python objects


class Handoff:
    def __init__(self, capacity: int = CAPACITY) -> None:
        self._capacity = capacity
        self._ticks: list[Tick] = []
        self._bytes = 0
        self._closed = False
        self._changed = threading.Condition()

    @property
    def crowded(self) -> bool:
        """A source that can wait should, so that its memory does not depend on the disk's mood."""
        return self._bytes > self._capacity // 32

    @property
    def count(self) -> int:
        return len(self._ticks)

    def put(self, tick: Tick) -> bool:
        """Never waits. When full it drops the samples, but no event, and returns False."""
        with self._changed:
            room = self._bytes <= self._capacity
            if room or tick.events:
                self._ticks.append(tick if room else replace(tick, block=None))
                self._bytes += _OVERHEAD + (tick.block.data.nbytes if room and tick.block else 0)
                self._changed.notify_all()
            return room

    def take(self, wait: bool = False) -> list[Tick]:
        """All that is queued. With `wait`, that is empty only once it is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._ticks or self._closed or not wait)
            ticks, self._ticks, self._bytes = self._ticks, [], 0
            self._changed.notify_all()
            return ticks

    def wait_for_room(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or not self.crowded)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
