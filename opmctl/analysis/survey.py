"""One pass over a recording, for all that its report says of the samples."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.messages.channels import Block
from opmctl.messages.states import NULLED, State
from opmctl.recording import spans
from opmctl.recording.base import Progress, Recording
from opmctl.signal.noise import flat_and_noisy, floors_of, power_density
from opmctl.signal.triggers import TriggerEdges

_POINTS = 1500
_MOST_SPECTRA = 60
# What interrupts a scan belongs to it.
_WORKING = *NULLED, State.REPLAY, State.RECOVERING, State.VERIFYING, State.SETTLING


@dataclass(frozen=True, eq=False)
class Survey:
    span: spans.Span  # the longest in which the sensors were working; noise is judged in it
    times: Array
    means: Array  # (channels, times)
    saturated: dict[str, float]  # the share of samples since they first worked, for those with any
    triggers: Counter[str]
    hertz: Array
    density: Array  # (sensors, hertz), T/√Hz
    floors: Array
    flat: list[str]
    noisy: list[str]


class _Flags:
    """What was flagged at the time. A channel that has folded back reads as if it were in range."""

    def __init__(self, recording: Recording) -> None:
        self._names, self._spans = recording.layout.names("meg", "ref"), spans.saturation(recording)
        self._ends = np.array([(span.start, span.stop) for span in self._spans]).reshape(-1, 2).T

    def during(self, start: int, n: int) -> NDArray[np.bool_]:
        flagged = np.zeros((len(self._names), n), dtype=bool)
        for index in np.flatnonzero((self._ends[0] < start + n) & (self._ends[1] > start)):
            span = self._spans[index]
            rows = np.isin(self._names, span.channels)
            flagged[rows, max(span.start - start, 0) : span.stop - start] = True
        return flagged


def survey(recording: Recording, progress: Progress | None = None) -> Survey:
    layout, total = recording.layout, recording.n_samples
    if total < 16:
        raise InputError("The recording is too short to report on.")
    span = spans.longest_in_states(recording, _WORKING) or spans.Span(0, total)
    began = next((each.start for each in spans.in_states(recording, _WORKING)), 0)
    flags = _Flags(recording)
    sensors, names = layout.picks("meg", "ref"), layout.names("meg", "ref")
    limits = np.array([layout.channels[row].limit or np.inf for row in sensors])[:, None]
    size = min(round(layout.sfreq), total)
    per_point = next(n for n in range(min(max(total // _POINTS, 1), size), 0, -1) if size % n == 0)
    every = 1 + (span.stop - span.start) // size // _MOST_SPECTRA
    edges, triggers, out = TriggerEdges(layout), Counter[str](), np.zeros(len(sensors))
    means, spectra = [], list[Array]()
    for start in range(0, total, size):
        data = recording.read(start, min(start + size, total))
        triggers.update(e.channel for e in edges.update(Block(start, data)) if e.high)
        whole = data.shape[1] // per_point
        means.append(data[:, : whole * per_point].reshape(len(data), whole, per_point).mean(axis=2))
        judged = data[sensors, max(span.start - start, 0) : max(span.stop - start, 0)]
        beyond = flags.during(start, data.shape[1]) | ~(np.abs(data[sensors]) < limits)
        out += np.count_nonzero(beyond[:, max(began - start, 0) :], axis=1)
        if judged.shape[1] == size and (not spectra or start // size % every == 0):
            spectra.append(power_density(judged, layout.sfreq))
        if progress:
            progress(start + data.shape[1])
    # The median passes over blinks and bumps; for noise it is ln 2 of the mean.
    power = (
        np.median(spectra, axis=0) / (np.log(2) if len(spectra) > 4 else 1)
        if spectra
        else np.zeros((len(sensors), 0))
    )
    hertz, density = (np.arange(power.shape[1]) + 1) * layout.sfreq / size, np.sqrt(power)
    floors = floors_of(hertz, density)
    flat, noisy = flat_and_noisy(names, floors)
    joined = np.hstack(means)
    return Survey(
        span,
        (np.arange(joined.shape[1]) + 0.5) * per_point / layout.sfreq,
        joined,
        {name: n / (total - began) for name, n in zip(names, out.tolist(), strict=True) if n},
        triggers,
        hertz,
        density,
        floors,
        flat,
        noisy,
    )
