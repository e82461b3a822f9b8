"""A recording as an MNE `Raw` that reads from the original on demand."""

import logging
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from opmctl.aliases import Array
from opmctl.analysis.mne_info import fif_name, make_info
from opmctl.analysis.triggers import Triggers
from opmctl.recording.annotations import Annotation, annotations
from opmctl.recording.base import Progress, Recording
from opmctl.recording.readers.fif import FifRecording
from opmctl.signal.trigger_lines import combined

log = logging.getLogger(__name__)

_HIGH = 5  # as in the files of other MEG systems


@dataclass(frozen=True)
class _Samples:
    recording: Recording
    triggers: Triggers
    progress: Progress | None

    def __deepcopy__(self, _: object) -> "_Samples":
        """MNE deep-copies what it is given, and the recording must stay one object."""
        return self

    def read(self, start: int, stop: int) -> Array:
        data, lines = self.recording.read(start, stop), self.triggers.lines
        for row, line in zip(self.recording.layout.picks("trigger"), lines, strict=True):
            if not (line.coded or self.triggers.finished):
                logical = line.channel.threshold and line.channel.threshold < 1
                data[row] = line.read(start, stop) * (1 if logical else _HIGH)
        if self.progress:
            self.progress(stop)
        if self.triggers.need_combining:
            return np.vstack([data, combined(lines, start, stop)])
        return data


class LazyRaw(mne.io.BaseRaw):  # type: ignore[misc]
    def __init__(
        self, recording: Recording, triggers: Triggers, progress: Progress | None = None
    ) -> None:
        first = recording.layout.first_sample
        super().__init__(
            make_info(recording, triggers.need_combining),
            first_samps=[first],
            last_samps=[first + recording.n_samples - 1],
            raw_extras=[{"samples": _Samples(recording, triggers, progress), "first": first}],
            orig_format="single",
            verbose="error",
        )
        pulses = () if triggers.finished else triggers.pulses
        if isinstance(recording, FifRecording):  # whose onsets may lie between samples
            self._annotations = recording.raw.annotations.copy()
            added = [Annotation(p.start, p.stop, p.name) for p in pulses]
        else:
            added = annotations(recording, pulses)
        self._annotate(added)

    def _annotate(self, added: list[Annotation]) -> None:
        sfreq, texts = (
            self.info["sfreq"],
            [each.text.replace("{COLON}", "{colon}") for each in added],
        )
        if odd := [text for text in texts if max(text, default="") > "\xff"]:
            log.warning(
                'A FIF holds only Western letters, so annotations such as "%s" become "%s". '
                "Their extras, and a BIDS events.tsv, have the text itself.",
                odd[0][:40],
                odd[0][:40].encode("latin-1", "xmlcharrefreplace").decode("latin-1"),
            )
        if added:
            self.annotations.append(
                [self.first_time + each.start / sfreq for each in added],
                [(each.stop - each.start) / sfreq for each in added],
                texts,
                [tuple(map(fif_name, each.channels)) for each in added],
                extras=[
                    ({"text": text} if text in odd else {}) | each.extras
                    for each, text in zip(added, texts, strict=True)
                ],
            )

    def _read_segment_file(
        self, data: Array, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        extras = self._raw_extras[fi]
        picked = extras["samples"].read(int(start - extras["first"]), int(stop - extras["first"]))
        data[:] = picked[idx]  # calibrated already; and nothing here applies a projector
