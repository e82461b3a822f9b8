"""Whole trigger lines, made clean: when each is active, the code that they form, and its events."""

import array
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array
from opmctl.messages.channels import Block, Channel, Layout
from opmctl.signal.triggers import TriggerEdges

COMBINED = "STI101"
MOST_BITS = 24  # all that a FIF's single precision holds

_ALREADY_COMBINED = (COMBINED, "STI 014")
_SKEW_SAMPLES, _SKEW_S = 2, 0.001  # between the lines of one code
_LEAST_SWING_V = 0.5
_TTL_LOW_V, _TTL_HIGH_V = 1.0, 2.5
_MOST_CHANGES = 1_000_000

Samples = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Line:
    channel: Channel
    starts: Samples  # of each stretch. The first is 0
    values: Samples  # in each: 0 or 1, unless it is `coded`
    coded: bool = False  # it carries whole numbers, and is no single wire
    inverted: bool = False

    def read(self, start: int, stop: int) -> Samples:
        return self.values[np.searchsorted(self.starts, np.arange(start, stop), "right") - 1]


@dataclass(frozen=True)
class Pulse:
    start: int
    stop: int
    name: str
    value: int


class LineWatcher:
    """Is shown every sample once, and keeps only where the lines change."""

    def __init__(self, layout: Layout, levels: Mapping[str, tuple[float, float]] = {}) -> None:
        """`levels` are where lines that are not TTL fall and rise."""
        self._layout, self._rows, self._levels = layout, layout.picks("trigger"), levels
        self._edges = TriggerEdges(layout, levels)
        self._changes = {name: array.array("q") for name in layout.names("trigger")}
        self._low, self._high = np.full(len(self._rows), np.inf), np.full(len(self._rows), -np.inf)
        self._first: Array | None = None
        self._last: Array = np.zeros((len(self._rows), 1))
        # Samples and values in turn, for as long as a line has had only whole numbers.
        self._codes = {line: array.array("q") for line in range(len(self._rows))}
        self.n_samples = 0
        self.overfull: set[str] = set()  # lines that changed too often to be kept

    def update(self, block: Block) -> None:
        self.n_samples = block.end
        if not self._rows:
            return
        volts = block.data[self._rows]
        self._first = volts[:, 0] if self._first is None else self._first
        self._low = np.fmin(self._low, np.fmin.reduce(volts, axis=1))
        self._high = np.fmax(self._high, np.fmax.reduce(volts, axis=1))
        for edge in self._edges.update(block):
            if len(self._changes[edge.channel]) < _MOST_CHANGES:
                self._changes[edge.channel].append(edge.sample)
            else:
                self.overfull.add(edge.channel)
        for line, codes in list(self._codes.items()):
            values = volts[line]
            whole = (np.abs(values) < 2**31).all() and (values == np.rint(values)).all()
            if not whole or len(codes) > 2 * _MOST_CHANGES:
                del self._codes[line]
                continue
            for at in np.flatnonzero(np.diff(values, prepend=self._last[line])).tolist():
                codes.extend((block.first_sample + at, int(values[at])))
        self._last = volts[:, -1:]

    @property
    def digital(self) -> bool:
        """Every line had only whole numbers."""
        return len(self._codes) == len(self._rows)

    @property
    def bipolar(self) -> list[str]:
        """Lines that go well below 0 V, as a sound does and logic does not."""
        names = self._layout.names("trigger")
        return [
            n for k, n in enumerate(names) if self._low[k] < -_TTL_LOW_V and k not in self._codes
        ]

    def odd_levels(self) -> dict[str, tuple[float, float]]:
        """For lines that swing, but not between TTL's levels. They must be watched again."""
        levels = {}
        for line, row in enumerate(self._rows):
            channel, low, high = self._layout.channels[row], self._low[line], self._high[line]
            ttl = low < _TTL_LOW_V and high > _TTL_HIGH_V
            known = channel.threshold or line in self._codes
            if _LEAST_SWING_V < high - low < np.inf and not (ttl or known):
                levels[channel.name] = low + (high - low) / 3, low + (high - low) / 2
        return levels

    def lines(self) -> list[Line]:
        return _aligned([self._line(line) for line in range(len(self._rows))], self._layout.sfreq)

    def _line(self, line: int) -> Line:
        channel = self._layout.channels[self._rows[line]]
        if line in self._codes:
            starts, values = np.array([0, 0, *self._codes[line]]).reshape(-1, 2).T
            starts, values = (
                a[np.diff(starts, append=self.n_samples) > 0] for a in (starts, values)
            )
            lasting = values[np.diff(starts, append=self.n_samples) > _SKEW_SAMPLES]
            levels = set(lasting.tolist()) - {0}
            if channel.name in _ALREADY_COMBINED or len(levels) > 1 or levels - {1, 3, 5}:
                return Line(channel, starts, values, coded=True)
        if line in self._codes and not channel.threshold:
            high = values != 0
            starts = starts[np.diff(high, prepend=~high[:1])]
        else:
            first = 0.0 if self._first is None else self._first[line]
            high = np.array([first > self._edges.rise[line, 0]])
            starts = np.array([0, *self._changes[channel.name]])
        values = (np.arange(len(starts)) + high[:1].sum()) % 2
        inverted = channel.active_low
        if inverted is None:  # it rests high if it begins so, and is so for most of the time
            time_high = np.diff(starts, append=self.n_samples) @ values
            inverted = bool(values[:1].any() and time_high > self.n_samples / 2)
        return Line(channel, starts, values ^ inverted, inverted=inverted)


def has_combined(lines: list[Line]) -> bool:
    return any(line.channel.name in _ALREADY_COMBINED for line in lines)


def combined(lines: list[Line], start: int, stop: int) -> Samples:
    """Line k is bit k."""
    bits = (
        np.minimum(np.abs(line.read(start, stop)), 1) << k
        for k, line in enumerate(lines[:MOST_BITS])
    )
    return sum(bits, np.zeros(stop - start, dtype=np.int64))


def pulses(lines: list[Line], layout: Layout, n_samples: int) -> list[Pulse]:
    """One that was under way at the first sample is left out: its start is not known."""
    codes, found = dict(layout.trigger_codes), []
    wires = {bit: line for bit, line in enumerate(lines) if not line.coded}
    for line in (line for line in lines if line.coded):
        alone = len(lines) - len(wires) == 1
        for start, stop, value in _stretches(line, n_samples):
            name = codes.get(value, f"code {value}" if alone else f"{line.channel.name} {value}")
            found.append(Pulse(start, stop, name, value))
    if has_combined(lines):  # the single lines say the same again
        return sorted(found, key=_start)
    for bit, line in list(wires.items()):
        if button := line.channel.button:
            found += [Pulse(a, b, button, 1 << bit) for a, b, _ in _stretches(line, n_samples)]
            del wires[bit]
    spans = sorted(
        (start, stop, 1 << bit)
        for bit, line in wires.items()
        for start, stop, _ in _stretches(line, n_samples)
    )
    for start, stop, value in _whole_codes(wires, n_samples) if codes else _risen_together(spans):
        alone_on = wires[value.bit_length() - 1].channel.name if value.bit_count() == 1 else None
        found.append(Pulse(start, stop, codes.get(value) or alone_on or f"code {value}", value))
    return sorted(found, key=_start)


def _start(pulse: Pulse) -> int:
    return pulse.start


def _stretches(line: Line, n_samples: int) -> Iterator[tuple[int, int, int]]:
    starts = line.starts.tolist()
    stretches = zip(starts, [*starts[1:], n_samples], line.values.tolist(), strict=False)
    return (stretch for stretch in stretches if stretch[0] and stretch[2])


def _risen_together(spans: list[tuple[int, int, int]]) -> Iterator[tuple[int, int, int]]:
    """With no table of codes, a line that was active already may have a job of its own."""
    for start, group in itertools.groupby(spans, lambda span: span[0]):
        _, stops, bits = zip(*group, strict=True)
        yield start, min(stops), sum(bits)


def _whole_codes(wires: Mapping[int, Line], n_samples: int) -> Iterator[tuple[int, int, int]]:
    starts = sorted({start for line in wires.values() for start in line.starts.tolist()})
    values = [0] * len(starts)  # not in NumPy, whose numbers have too few bits for 256 lines
    for bit, line in wires.items():
        active = line.values[np.searchsorted(line.starts, starts, "right") - 1].tolist()
        values = [value | on << bit for value, on in zip(values, active, strict=True)]
    stretches = zip(starts, [*starts[1:], n_samples], values, strict=False)
    return (stretch for stretch in stretches if stretch[0] and stretch[2])


def _aligned(lines: list[Line], sfreq: float) -> list[Line]:
    """Changes that follow each other closely on different wires are moved to the first of them."""
    skew = max(_SKEW_SAMPLES, round(_SKEW_S * sfreq))
    starts = {
        k: line.starts.copy()
        for k, line in enumerate(lines)
        if not (line.coded or line.channel.button)
    }
    changes = sorted((at, k, n) for k in starts for n, at in enumerate(starts[k].tolist()) if n)
    first, members = -skew - 1, set[int]()
    for at, k, n in changes:
        if at - first > skew or k in members:
            first, members = at, set()
        members.add(k)
        starts[k][n] = first
    return [replace(line, starts=starts.get(k, line.starts)) for k, line in enumerate(lines)]
