"""FIF files, through MNE, allowing for the ways in which real ones break its rules."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError, need
from opmctl.fields.frames import metres_per_unit
from opmctl.messages.channels import Channel, ChannelKind, Layout
from opmctl.messages.events import AnyEvent, Gap, Mark
from opmctl.recording.base import ReadOptions, marked_bad, require_sane
from opmctl.recording.readers.sidecars import as_vector
from opmctl.textfiles.text import require_names

log = logging.getLogger(__name__)

_KINDS: dict[str, ChannelKind] = {"mag": "meg", "ref_meg": "ref", "stim": "trigger"}
_NO_FIELD = 1e-3  # FieldLine's recorder calls its ADC input a magnetometer, of millions of tesla


class FifRecording:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        mne = need("mne", "analysis")
        self._path = path
        try:
            self._raw = raw = mne.io.read_raw_fif(path, on_split_missing="ignore", verbose="error")
        except Exception as error:  # noqa: BLE001 - MNE raises all sorts for a damaged file
            raise InputError(f"{path}: MNE cannot read it as a recording: {error}") from None
        info = raw.info
        require_sane(path, len(raw.ch_names), info["sfreq"])
        require_names(raw.ch_names, path)
        self.n_samples = self._whole_samples()
        peaks = np.abs(self.read(0, min(self.n_samples, 500))).max(axis=1)
        kinds = [_kind(*each) for each in zip(raw.get_channel_types(), peaks, strict=True)]
        locs = np.array([channel["loc"] for channel in info["chs"]], dtype=float)
        known = np.isfinite(locs[:, [0, 1, 2, 9, 10, 11]]).all(axis=1) & locs[:, :3].any(axis=1)
        known &= locs[:, 9:].any(axis=1) & (np.array(kinds) == "meg")
        if known.any():
            locs[:, :3] *= metres_per_unit(
                locs[known, :3], options.position_units, path, "--position-units"
            )
        channels = tuple(
            Channel(
                name,
                kind,
                None,
                None,
                as_vector(loc[:3]),
                as_vector(loc[9:] / np.linalg.norm(loc[9:])),
            )
            if is_placed
            else Channel(name, kind)
            for name, kind, loc, is_placed in zip(raw.ch_names, kinds, locs, known, strict=True)
        )
        head = (
            tuple(info["dev_head_t"]["trans"][:3].ravel().tolist()) if info["dev_head_t"] else None
        )
        self.layout = Layout(path.stem, info["sfreq"], channels, info["line_freq"] or 50.0, head)
        self.events = marked_bad(list(info["bads"])) + [
            self._event(note) for note in raw.annotations
        ]

    def read(self, start: int, stop: int) -> Array:
        try:
            return self._raw.get_data(start=start, stop=stop, verbose="error")
        except Exception as error:  # noqa: BLE001
            raise InputError(f"{self._path}: is damaged after sample {start}: {error}") from None

    def _whole_samples(self) -> int:
        """A file that was cut off still lists its last buffer."""
        good, bad = 0, int(self._raw.n_times) + 1
        while bad - good > 1:
            trial = bad - 1 if bad > self._raw.n_times else (good + bad) // 2
            try:
                self.read(trial - 1, trial)
                good = trial
            except InputError:
                bad = trial
        if not good:
            raise InputError(f"{self._path}: holds no whole buffer of samples.")
        if good < self._raw.n_times:
            log.warning("%s is cut off. Its first %d samples are used.", self._path, good)
        return good

    def _event(self, note: Any) -> AnyEvent:
        sfreq = self._raw.info["sfreq"]
        sample = max(round((note["onset"] - self._raw.first_time) * sfreq), 0)
        if note["description"] in ("BAD_gap", "BAD_ACQ_SKIP"):
            return Gap(round(note["duration"] * sfreq), sample=sample)
        return Mark(str(note["description"]), sample=sample)


def _kind(mne_type: str, peak: float) -> ChannelKind:
    if mne_type in ("mag", "ref_meg") and peak > _NO_FIELD:
        return "other"
    return _KINDS.get(mne_type, "other")
