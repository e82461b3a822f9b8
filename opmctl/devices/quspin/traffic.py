"""The serial log: what each sensor said and was told, and what the driver was asked for."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

from opmctl.aliases import Json

_SAMPLE = re.compile(rb"![^\n]*")


class Traffic:
    """Each entry has `t` in seconds, the `sensor`, and one further key. Bytes are Latin-1 text."""

    def __init__(self, add: Callable[[Json], None], clock: Callable[[], float]) -> None:
        self._add, self._clock = add, clock
        self._in_sample: set[str] = set()

    def opened(self, sensor: str) -> None:
        self.note(sensor, opened=datetime.now(UTC).isoformat(timespec="milliseconds"))

    def received(self, sensor: str, data: bytes) -> None:
        """The digital stream is a measurement of whoever wears the sensor, so its digits go."""
        start = b"!" if sensor in self._in_sample else b""  # a line may be cut anywhere
        data = _SAMPLE.sub(lambda line: re.sub(rb"\d", b"0", line[0]), start + data)
        cut_in_sample = b"!" in data.rpartition(b"\n")[2]
        (self._in_sample.add if cut_in_sample else self._in_sample.discard)(sensor)
        self.note(sensor, received=data[len(start) :].decode("latin-1"))

    def note(self, sensor: str, **what: object) -> None:
        self._add({"t": round(self._clock(), 3), "sensor": sensor, **what})
