"""Stretches of a recording that its events describe."""

from collections.abc import Collection
from dataclasses import dataclass

from opmctl.messages.events import (
    Alarm,
    AlarmCleared,
    CoilsMoved,
    Gap,
    SaturationEnd,
    SaturationStart,
    StateChange,
)
from opmctl.messages.states import State
from opmctl.messages.status import AlarmName
from opmctl.recording.base import Timeline


@dataclass(frozen=True)
class Span:
    start: int
    stop: int
    channels: tuple[str, ...] = ()


def gaps(recording: Timeline) -> list[Span]:
    end = recording.n_samples
    listed = [event for event in recording.events if isinstance(event, Gap) and event.sample < end]
    return [Span(gap.sample, min(gap.end, end)) for gap in listed]


def saturation(recording: Timeline) -> list[Span]:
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


def lost_field(recording: Timeline) -> list[Span]:
    """From when the field left the sensors' range until it was back."""
    spans, start = [], None
    for event in recording.events:
        if isinstance(event, Alarm | AlarmCleared) and event.name == AlarmName.FIELD_LOST:
            if isinstance(event, Alarm):
                start = event.sample if start is None else start
            elif start is not None:
                spans.append(Span(start, event.sample))
                start = None
    return _within(
        recording, spans if start is None else [*spans, Span(start, recording.n_samples)]
    )


def moves(recording: Timeline) -> list[Span]:
    """Of the coils, in quiet tracking."""
    listed = [event for event in recording.events if isinstance(event, CoilsMoved)]
    return _within(recording, [Span(move.sample - move.n_samples, move.sample) for move in listed])


def in_states(recording: Timeline, states: Collection[State]) -> list[Span]:
    changes = [event for event in recording.events if isinstance(event, StateChange)]
    spans, start = [], None
    for event in changes:
        if event.state in states:
            start = event.sample if start is None else start
        elif start is not None:
            spans.append(Span(start, min(event.sample, recording.n_samples)))
            start = None
    if start is not None:
        spans.append(Span(start, recording.n_samples))
    return _within(recording, spans)


def longest_in_states(recording: Timeline, states: Collection[State]) -> Span | None:
    """The whole of it, if it has no states at all."""
    stated = any(isinstance(event, StateChange) for event in recording.events)
    spans = (
        in_states(recording, states)
        if stated
        else _within(recording, [Span(0, recording.n_samples)])
    )
    return max(spans, key=lambda span: span.stop - span.start, default=None)


def _within(recording: Timeline, spans: list[Span]) -> list[Span]:
    cut = (Span(max(span.start, 0), min(span.stop, recording.n_samples)) for span in spans)
    return [span for span in cut if span.stop > span.start]
