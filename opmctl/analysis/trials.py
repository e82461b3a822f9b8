"""A recording's trials, averaged as the console does it."""

import contextlib

import msgspec
import numpy as np

from opmctl.aliases import Array
from opmctl.analysis.as_recorded import as_recorded
from opmctl.analysis.triggers import read_triggers
from opmctl.errors import InputError
from opmctl.messages.states import RESTING, State
from opmctl.recording import spans
from opmctl.recording.annotations import annotations
from opmctl.recording.base import Recording, bad_channels
from opmctl.rig.wiring import cleaning_of
from opmctl.signal.live_cleaning import LiveCleaning
from opmctl.signal.responses import Response, Responses


def average_trials(recording: Recording, band: str = "beta") -> dict[str, Response]:
    layout, bad, rig = recording.layout, frozenset(bad_channels(recording)), None
    with contextlib.suppress(InputError):  # the usual cleaning will do
        rig = as_recorded(recording)[0]
    settings, done = cleaning_of(rig, layout), {step["step"] for step in layout.cleaning}
    if "hfc" in done:
        settings = msgspec.structs.replace(settings, hfc_order=0)
    if done:  # the sensors' curve can be undone only on the samples as they were taken
        settings = msgspec.structs.replace(settings, linearise=False)
    responses = Responses(LiveCleaning(layout, settings), band)
    for pulse in read_triggers(recording).pulses:
        responses.add(pulse.name, pulse.start)
    starts, stops = _spoilt(recording, set(layout.names("meg")) - bad)

    def read(start: int, stop: int) -> Array | None:
        if start < 0 or stop > recording.n_samples or ((starts < stop) & (stops > start)).any():
            return None
        return recording.read(start, stop)

    responses.advance(np.inf, read, bad)
    return responses.results(bad)


def _spoilt(recording: Recording, scalp: set[str]) -> Array:
    marked = [
        (each.start, each.stop)
        for each in annotations(recording)
        if each.text.casefold().startswith("bad")
        and (not each.channels or scalp.intersection(each.channels))
    ]
    busy = spans.in_states(recording, set(State) - set(RESTING))
    return np.reshape([*marked, *((span.start, span.stop) for span in busy)], (-1, 2)).T
