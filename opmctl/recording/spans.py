"""Stretches of a recording that its events describe."""

from collections.abc import Collection
from dataclasses import dataclass

from opmctl.messages.events import Gap, SaturationEnd, SaturationStart, StateChange
from opmctl.messages.states import State
from opmctl.recording.base import Recording


@dataclass(frozen=True)
class Span:
    start: int
    stop: int
    channels: tuple[str, ...] = ()


def gaps(recording: Recording) -> list[Span]:
    end = recording.n_samples
    listed = [event for event in recording.events if isinstance(event, Gap) and event.sample < end]
    return [Span(gap.sample, min(gap.end, end)) for gap in listed]


def saturation(recording: Recording) -> list[Span]:
    """Channels that went out of range and came back together share a span."""
    names = {channel.name for channel in recording.layout.channels}
    began: dict[str, int] = {}
    spans: dict[tuple[int, int], list[str]] = {}
    for event in recording.events:
        if isinstance(event, SaturationStart):
            for name in names.intersection(event.channels):
                began.setdefault(name, event.sample)
        elif isinstance(event, SaturationEnd):
            for name in began.keys() & event.channels:
                spans.setdefault((began.pop(name), event.sample), []).append(name)
    for name, start in began.items():
        spans.setdefault((start, recording.n_samples), []).append(name)
    return [
        Span(start, min(stop, recording.n_samples), tuple(sorted(channels)))
        for (start, stop), channels in sorted(spans.items())
        if start < recording.n_samples
    ]


def longest_in_states(recording: Recording, states: Collection[State]) -> Span | None:
    """The whole of it, if it has no states at all."""
    changes = [event for event in recording.events if isinstance(event, StateChange)]
    spans, start = [], None if changes else 0
    for event in changes:
        if event.state in states:
            start = event.sample if start is None else start
        elif start is not None:
            spans.append(Span(start, min(event.sample, recording.n_samples)))
            start = None
    if start is not None:
        spans.append(Span(start, recording.n_samples))
    return max((s for s in spans if s.stop > s.start), key=lambda s: s.stop - s.start, default=None)
