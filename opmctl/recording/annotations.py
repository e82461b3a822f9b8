"""What an analyst needs to know of a recording's timeline, and its form as a BIDS events table."""

from collections.abc import Sequence
from dataclasses import dataclass

from opmctl.messages import events as kinds
from opmctl.messages.events import AnyEvent, Mark
from opmctl.messages.states import State
from opmctl.recording import spans
from opmctl.recording.base import Timeline, bad_channels
from opmctl.signal.trigger_lines import Pulse
from opmctl.textfiles.tables import table_text

_MATTERING = (
    Mark | kinds.Gap | kinds.Bad | kinds.SaturationStart | kinds.SaturationEnd | kinds.StateChange
    | kinds.Alarm | kinds.AlarmCleared | kinds.CoilsMoved
)  # fmt: skip
_FORMULA = ("=", "+", "-", "@", "n/a")


@dataclass(frozen=True)
class Annotation:
    start: int
    stop: int
    text: str
    value: int | None = None  # a trigger's code
    channels: tuple[str, ...] = ()


def matters(event: AnyEvent) -> bool:
    return isinstance(event, _MATTERING)


def annotations(recording: Timeline, pulses: Sequence[Pulse] = ()) -> list[Annotation]:
    bad, end = bad_channels(recording), recording.n_samples
    names = {channel.name for channel in recording.layout.channels}
    found = [Annotation(p.start, p.stop, _as_text(p.name), p.value) for p in pulses]
    for text, listed in (
        ("BAD_gap", spans.gaps(recording)),
        ("BAD_field_lost", spans.lost_field(recording)),
        ("BAD_coil_test", spans.in_states(recording, [State.VERIFYING])),
        ("coil_move", spans.moves(recording)),
    ):
        found += [Annotation(span.start, span.stop, text) for span in listed]
    for span in spans.saturation(recording):
        if channels := tuple(name for name in span.channels if name not in bad):
            found.append(Annotation(span.start, span.stop, "BAD_saturation", None, channels))
    for mark in (event for event in recording.events if isinstance(event, Mark)):
        at, text = max(min(mark.sample, end - 1), 0), mark.text
        channels = tuple(name for name in mark.channels if name in names)
        text = text if mark.annotation else _as_text(text)
        found.append(Annotation(at, min(at + mark.n_samples, end), text, None, channels))
    return sorted(found, key=lambda annotation: annotation.start)


def events_tsv(found: Sequence[Annotation], sfreq: float) -> str:
    def cell(text: str) -> str:
        text = _one_line(text)
        return f"mark {text}".strip() if not text or text.casefold().startswith(_FORMULA) else text

    rows = [
        [
            f"{each.start / sfreq:.6f}",
            f"{(each.stop - each.start) / sfreq:.6f}",
            cell(each.text),
            "n/a" if each.value is None else str(each.value),
            str(each.start),
        ]
        for each in found
    ]
    return table_text([["onset", "duration", "trial_type", "value", "sample"], *rows])


def _as_text(typed: str) -> str:
    """To MNE, "bad luck" rejects an epoch; to a spreadsheet, "=1" is a formula."""
    text = _one_line(typed)
    harmless = text and not text.casefold().startswith(("bad", "edge", *_FORMULA))
    return text if harmless else f"mark {text}".strip()


def _one_line(text: str) -> str:
    # Joiners are not printable, but Persian and Indic words need them.
    kept = "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)
    return " ".join(kept.split()).replace('"', "'")
