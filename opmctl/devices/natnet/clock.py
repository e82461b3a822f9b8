"""The server's clock against this computer's."""

from collections import deque

_MEMORY_S = 8.0  # in which two crystals drift apart by under a millisecond
_AT_ODDS_S = 0.02


class ServerClock:
    """An echo is stamped after it was sent, and a frame before it is read: two bounds.

    The socket is read only once a block, so the echoes' bound is the tighter by far.
    """

    def __init__(self) -> None:
        self._echoes: deque[tuple[float, float]] = deque()  # when, and the server's lead
        self._frames: deque[tuple[float, float]] = deque()

    def echoed(self, sent: float, stamp: float) -> None:
        self._echoes.append((sent, stamp - sent))
        while self._echoes[0][0] < sent - _MEMORY_S:
            self._echoes.popleft()

    def received(self, now: float, stamp: float) -> None:
        frames, lead = self._frames, stamp - now
        while frames and frames[-1][1] <= lead:  # so that the first is always the greatest
            frames.pop()
        frames.append((now, lead))
        while frames[0][0] < now - _MEMORY_S:
            frames.popleft()
        if self._echoes and lead > self._lead() + _AT_ODDS_S:  # it was set, or started again
            self._echoes.clear()

    def own_time(self, stamp: float) -> float:
        return stamp - self._lead()

    def _lead(self) -> float:
        return min(lead for _, lead in self._echoes) if self._echoes else self._frames[0][1]
