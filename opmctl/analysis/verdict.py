"""Whether a scan is good enough to let the participant go, and if not, why."""

import re
from dataclasses import dataclass, field

import numpy as np

from opmctl.aliases import Json
from opmctl.analysis.survey import Survey
from opmctl.errors import counted, some_of
from opmctl.messages.events import Alarm, AnyEvent, StateChange
from opmctl.messages.states import NULLED, State
from opmctl.recording import spans
from opmctl.recording.base import Recording
from opmctl.units import FEMTO

_SPARE_REFERENCE = re.compile(r"References dropped: [^;]* \(marked bad\)\. The others suffice\.")


@dataclass(frozen=True)
class Verdict:
    serious: list[str]
    doubts: list[str]
    responses: list[str] = field(default_factory=list)  # they have no bearing on the word

    @property
    def word(self) -> str:
        return "repeat" if self.serious else "check" if self.doubts else "good"


def judge(recording: Recording, facts: Json, seen: Survey) -> Verdict:
    """`facts` are those of `inspect`."""
    verdict, layout, bad = Verdict([], []), recording.layout, set(facts["bad"])
    scalp = [name for name in layout.names("meg") if name not in bad]

    def say(serious: bool, text: str) -> None:
        (verdict.serious if serious else verdict.doubts).append(text)

    if facts["checksum"] == "mismatch":
        say(True, "The samples have changed since the recording was closed.")
    elif facts["label"] and not facts["checksum"]:
        say(False, "The recording was never closed, so its end may be missing.")
    if lost := sum(gap["n_samples"] for gap in facts["gaps"]) / recording.n_samples:
        say(lost > 0.05, f"{_percent(lost)} of the samples were lost.")
    if shares := [seen.saturated[name] for name in scalp if name in seen.saturated]:
        overall = sum(shares) / len(scalp)
        say(
            overall > 0.05,
            f"{counted(len(shares), 'scalp channel')} saturated, "
            f"in {_percent(overall)} of all scalp samples.",
        )
    if lost_for := _length(spans.lost_field(recording)):
        say(False, f"The field was lost for {lost_for / layout.sfreq:.1f} s.")
    if (moving := _length(spans.moves(recording)) / recording.n_samples) > 0.1:
        say(False, f"The coils moved for {_percent(moving)} of it, which adds noise below 8 Hz.")
    if (working := (seen.span.stop - seen.span.start) / recording.n_samples) < 0.99:
        say(working < 0.25, f"The room was nulled for only {_percent(working)} of the recording.")
    states = {event.state for event in recording.events if isinstance(event, StateChange)}
    if layout.picks("coil") and states and not states & {*NULLED, State.REPLAY}:
        say(False, "The room was never nulled.")
    poor = [name for name in scalp if name in (*seen.flat, *seen.noisy)]
    if len(scalp) - len(poor) < len(layout.picks("meg")) / 2:
        say(True, "Over half of the scalp channels are bad, flat or noisy.")
    elif poor:  # one that is marked bad is known about
        say(False, f"Flat or noisy, and not marked bad: {some_of(poor)}.")
    floors = seen.floors[[name in scalp for name in layout.names("meg", "ref")]]
    if len(floors) and (floor := np.median(floors) / FEMTO) > 100:
        say(False, f"The scalp channels' noise is high: {floor:.0f} fT/√Hz.")
    if alarms := [event for event in recording.events if _is_unforeseen(event)]:
        say(
            False,
            f"{len(alarms)} alarms were raised." if len(alarms) > 1 else "An alarm was raised.",
        )
    return verdict


def _is_unforeseen(event: AnyEvent) -> bool:
    """An alarm, unless it only repeats that the operator has left a spare reference out."""
    return isinstance(event, Alarm) and not _SPARE_REFERENCE.fullmatch(event.message)


def _length(listed: list[spans.Span]) -> int:
    return sum(span.stop - span.start for span in listed)


def _percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.995 else "100 %"
