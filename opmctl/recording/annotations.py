"""What an analyst needs to know of a recording's timeline, and its form as a BIDS events table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from opmctl.aliases import Json
from opmctl.messages import events as kinds
from opmctl.messages.events import AnyEvent, Mark
from opmctl.messages.states import State
from opmctl.recording import spans
from opmctl.recording.base import Timeline, bad_channels
from opmctl.signal.trigger_lines import Pulse
from opmctl.textfiles.tables import escaped, table_text

_MATTERING = (
    Mark | kinds.Gap | kinds.Bad | kinds.SaturationStart | kinds.SaturationEnd | kinds.StateChange
    | kinds.Alarm | kinds.AlarmCleared | kinds.CoilsMoved
)  # fmt: skip
_COLUMNS = "onset", "duration", "trial_type", "value", "sample"
_FORMULA = ("=", "+", "-", "@", "n/a")


@dataclass(frozen=True)
class Annotation:
    start: int
    stop: int
    text: str
    value: int | None = None  # a trigger's code
    channels: tuple[str, ...] = ()
    extras: Json = field(default_factory=dict)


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
    if spans.in_states(recording, [State.FOLLOW]):  # in which the references may be anywhere
        bad |= set(recording.layout.names("ref"))
    for span in spans.saturation(recording):
        if channels := tuple(name for name in span.channels if name not in bad):
            found.append(Annotation(span.start, span.stop, "BAD_saturation", None, channels))
    taken = {
        "coil_move",
        *(each.text for each in found),
        *dict(recording.layout.trigger_codes).values(),
    }
    for mark in (event for event in recording.events if isinstance(event, Mark)):
        at, text = max(min(mark.sample, end - 1), 0), mark.text
        channels = tuple(name for name in mark.channels if name in names)
        if not mark.annotation:  # it must not pass for a trial
            text = f"mark {_one_line(text)}" if _one_line(text) in taken else _as_text(text)
        stop = min(at + mark.n_samples, end)
        found.append(Annotation(at, stop, text, None, channels, mark.extras))
    return sorted(found, key=lambda annotation: annotation.start)


def extra_columns(found: Sequence[Annotation]) -> dict[str, str]:
    """By the key in the annotations' extras."""
    keys = dict.fromkeys(key for each in found for key in each.extras)
    return {key: f"extra_{escaped(key)}" if key in _COLUMNS else escaped(key) for key in keys}


def events_tsv(found: Sequence[Annotation], sfreq: float) -> str:
    def cell(text: str) -> str:
        text = _one_line(text)
        return f"mark {text}".strip() if not text or text.casefold().startswith(_FORMULA) else text

    def extra(value: object) -> str:
        return (
            "n/a"
            if value in (None, "")
            else escaped(value)
            if isinstance(value, str)
            else str(value)
        )

    columns = extra_columns(found)
    rows = [
        [
            f"{each.start / sfreq:.6f}",
            f"{(each.stop - each.start) / sfreq:.6f}",
            cell(each.text),
            "n/a" if each.value is None else str(each.value),
            str(each.start),
            *(extra(each.extras.get(key)) for key in columns),
        ]
        for each in found
    ]
    return table_text([[*_COLUMNS, *columns.values()], *rows])


def _as_text(typed: str) -> str:
    """To MNE, "bad luck" rejects an epoch; to a spreadsheet, "=1" is a formula."""
    text = _one_line(typed)
    harmless = text and not text.casefold().startswith(("bad", "edge", *_FORMULA))
    return text if harmless else f"mark {text}".strip()


def _one_line(text: str) -> str:
    # Joiners are not printable, but Persian and Indic words need them.
    kept = "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)
    return " ".join(kept.split()).replace('"', "'")
