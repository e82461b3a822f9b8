"""FIF files, through MNE, allowing for the ways in which real ones break its rules."""

import json
import logging
import re
import tempfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.errors import InputError, need
from opmctl.fields.frames import as_vector, metres_per_unit
from opmctl.messages.channels import Channel, ChannelKind, Layout
from opmctl.messages.events import AnyEvent, Gap, Mark
from opmctl.recording.base import Opened, ReadOptions, marked_bad, require_sane
from opmctl.recording.labels import label_in_name
from opmctl.recording.readers.landmarks import in_info
from opmctl.textfiles.text import require_names
from opmctl.textfiles.writing import scratch_folder

log = logging.getLogger(__name__)

CLEANING_NOTE = "opmctl cleaning: "  # in the description, followed by the steps as JSON

_KINDS: dict[str, ChannelKind] = {"mag": "meg", "ref_meg": "ref", "stim": "trigger"}
_NO_FIELD = 1e-3  # FieldLine's recorder calls its ADC input a magnetometer, of millions of tesla


class FifRecording(Opened):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        mne = need("mne", "analysis")
        self._path, self.prefix = (
            path,
            re.sub(r"([_-](raw|meg))*\.fif(\.gz)?$", "", path.name, flags=re.I),
        )
        try:
            self.raw = raw = mne.io.read_raw_fif(path, on_split_missing="ignore", verbose="error")
        except Exception as error:  # noqa: BLE001 - MNE raises all sorts for a damaged file
            raise InputError(f"{path}: MNE cannot read it as a recording: {error}") from None
        info = raw.info
        require_sane(path, len(raw.ch_names), info["sfreq"])
        require_names(raw.ch_names, path)
        self.scale = np.ones(len(raw.ch_names))
        self.n_samples = self._whole_samples()
        peaks = np.abs(self.read(0, min(self.n_samples, 500))).max(axis=1)
        kinds = [_kind(*each) for each in zip(raw.get_channel_types(), peaks, strict=True)]
        locs = np.array([channel["loc"] for channel in info["chs"]], dtype=float)
        known = np.isfinite(locs[:, [0, 1, 2, 9, 10, 11]]).all(axis=1) & locs[:, :3].any(axis=1)
        known &= (
            locs[:, 9:].any(axis=1) & (np.array(kinds) != "other") & (np.array(kinds) != "trigger")
        )
        if (scalp := known & (np.array(kinds) == "meg")).any():
            self.positions_from = path
            locs[:, :3] *= metres_per_unit(
                locs[scalp, :3], options.position_units, path, "--position-units"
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
        scan, date = in_info(info, path.name), info["meas_date"]
        self.layout = Layout(
            path.stem,
            info["sfreq"],
            channels,
            info["line_freq"] or None,
            cleaning=cleaning_in(info["description"]),
            started=date and date + timedelta(seconds=raw.first_time),
            first_sample=int(raw.first_samp),
            digitisations=(replace(scan, in_fif_info=True),) if scan else (),
            fif_info=_as_bytes(mne, info),
        )
        self.label = label_in_name(path)
        if not self.label.participant:
            self.label = self.label.model_copy(update={"participant": participant_in(info)[:200]})
        self.events = marked_bad(list(info["bads"])) + [
            self._event(note) for note in raw.annotations
        ]

    def read_stored(self, start: int, stop: int) -> Array:
        try:
            return self.raw.get_data(start=start, stop=stop, verbose="error")
        except Exception as error:  # noqa: BLE001
            raise InputError(f"{self._path}: is damaged after sample {start}: {error}") from None

    def _whole_samples(self) -> int:
        """A file that was cut off still lists its last buffer."""
        good, bad = 0, int(self.raw.n_times) + 1
        while bad - good > 1:
            trial = bad - 1 if bad > self.raw.n_times else (good + bad) // 2
            try:
                self.read(trial - 1, trial)
                good = trial
            except InputError:
                bad = trial
        if not good:
            raise InputError(f"{self._path}: holds no whole buffer of samples.")
        if good < self.raw.n_times:
            log.warning("%s is cut off. Its first %d samples are used.", self._path, good)
        return good

    def _event(self, note: Any) -> AnyEvent:
        sfreq = self.raw.info["sfreq"]
        sample = max(round((note["onset"] - self.raw.first_time) * sfreq), 0)
        if note["description"] in ("BAD_gap", "BAD_ACQ_SKIP"):
            return Gap(round(note["duration"] * sfreq), sample=sample)
        length, channels = round(note["duration"] * sfreq), list(note.get("ch_names", ()))
        text = _unescaped(str(note["description"]))
        extras = {
            key: None if isinstance(value, float) and not np.isfinite(value) else value
            for key, value in (note.get("extras") or {}).items()
            if (key, value) != ("text", text)  # which an export adds by itself
        }
        return Mark(text, length, channels, True, extras, sample=sample)


def info_from_bytes(content: bytes) -> Any:
    mne = need("mne", "analysis")
    with scratch_folder(Path(tempfile.gettempdir()), "opmctl-") as folder:
        (path := folder / "source-info.fif").write_bytes(content)
        try:
            return mne.io.read_info(path, verbose="error")
        except Exception as error:  # noqa: BLE001 - MNE raises all sorts for a damaged file
            raise InputError(
                f"The recording's _fif.info is damaged ({error}). Remove it."
            ) from None


def participant_in(info: Any) -> str:
    return unquote(_unescaped((info["subject_info"] or {}).get("his_id") or ""))


def cleaning_in(description: str | None) -> tuple[Json, ...]:
    try:
        steps = json.loads((description or "").partition(CLEANING_NOTE)[2])
        return tuple({**step, "step": str(step["step"])} for step in steps)
    except (ValueError, TypeError, LookupError):
        return ()


def _as_bytes(mne: Any, info: Any) -> bytes:
    with (
        scratch_folder(Path(tempfile.gettempdir()), "opmctl-") as folder,
        mne.use_log_level("error"),
    ):
        mne.io.write_info(folder / "source-info.fif", info)
        return (folder / "source-info.fif").read_bytes()


def _unescaped(text: str) -> str:
    """MNE writes what is not Latin-1 as such codes, and does not read them back."""
    return re.sub(r"&#(\d{3,6});", lambda code: chr(int(code[1])), text)


def _kind(mne_type: str, peak: float) -> ChannelKind:
    if mne_type in ("mag", "ref_meg") and peak > _NO_FIELD:
        return "other"
    return _KINDS.get(mne_type, "other")
