"""The QZFM's serial language: single-character commands out, lines of status in."""

import math
import re
from dataclasses import dataclass

from opmctl.units import NANO, PICO

BAUD = 115200

AUTO_START = b">"
ZERO_ON = b"D"
ZERO_OFF = b"E"
ZERO_THREE_AXES = b"i"
CALIBRATE = b"9"
STREAM_OFF = b"8"  # while the digital stream runs, there is no status
GAIN = {0.33: b"a", 1.0: b"`", 3.0: b"b"}
AXIS_MODE = {"Z": b"C", "Y": b"F"}
DUAL_AXIS_MODE = b"B"

LASER_ON, TEMPERATURE_LOCK, LASER_LOCK, FIELD_ZERO, MASTER = 1, 2, 3, 4, 5

_INDICATOR = re.compile(rb"\|([1-5])([01])")
_COIL = re.compile(rb"~0([789])(-?\d{1,6}(?:\.\d{1,3})?)")
_SAMPLE = re.compile(rb"!-?\d+")
_COIL_AXES = {b"7": "Z", b"8": "Y", b"9": "X"}
_COIL_ZERO_PT = 32768
_LONGEST_LINE = 200
_JUMP = 2 * NANO


@dataclass(frozen=True)
class Indicator:
    number: int
    on: bool


@dataclass(frozen=True)
class CoilField:
    axis: str
    tesla: float


@dataclass(frozen=True)
class Message:
    text: str


@dataclass(frozen=True)
class Sample:
    """Of the digital stream, or of the light check. Its value is not used."""


Line = Indicator | CoilField | Message | Sample


class Parser:
    """Bytes come in pieces of any size. A line that is not exactly right is passed over."""

    def __init__(self) -> None:
        self._rest = b""
        self._raw: dict[str, tuple[float, float]] = {}
        self._believed: dict[str, float] = {}

    def feed(self, data: bytes) -> list[Line]:
        *lines, rest = (self._rest + data.replace(b"\0", b"")).split(b"\n")
        self._rest = rest if len(rest) <= _LONGEST_LINE else b"?"
        return [line for raw in lines if (line := self._parse(raw.rstrip(b"\r")))]

    def _parse(self, raw: bytes) -> Line | None:
        if match := _INDICATOR.fullmatch(raw):
            return Indicator(int(match[1]), match[2] == b"1")
        if match := _COIL.fullmatch(raw):
            field = CoilField(_COIL_AXES[match[1]], (float(match[2]) - _COIL_ZERO_PT) * PICO)
            return field if self._plausible(field) else None
        if raw.startswith(b"#"):
            # It may be shown to the operator, so nothing is left that a terminal would obey.
            return Message(re.sub(rb"[^ -~]", b"?", raw[1:_LONGEST_LINE]).decode().strip())
        return Sample() if _SAMPLE.fullmatch(raw) else None

    def _plausible(self, field: CoilField) -> bool:
        """There is no checksum, and a lost digit is worth many nT. A jump needs a witness."""
        now, axis = field.tesla, field.axis
        before, last = self._raw.get(axis, (now, math.nan))
        self._raw[axis] = last, now
        near = abs(now - last) < _JUMP or abs(now - self._believed.get(axis, math.nan)) < _JUMP
        # While the sensor catches up with a step, each value moves on as the one before did.
        if near or (
            (now - last) * (last - before) > 0 and abs(now - last) < 2 * abs(last - before)
        ):
            self._believed[axis] = now
            return True
        return False
