"""A recording as an MNE `Raw` that reads from the original on demand."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from opmctl.aliases import Array
from opmctl.messages.channels import Channel, Layout
from opmctl.messages.events import Mark
from opmctl.messages.states import State
from opmctl.recording import spans
from opmctl.recording.base import Progress, Recording, bad_channels
from opmctl.recording.readers.own import OwnRecording
from opmctl.signal.cleaning import field_vectors

_TYPES = {"meg": "mag", "ref": "ref_meg", "trigger": "stim", "coil": "misc", "other": "misc"}
# Coil currents are in amperes, but mne-bids cannot read a file that says so.
_UNITS = {"T": FIFF.FIFF_UNIT_T, "V": FIFF.FIFF_UNIT_V, "A": FIFF.FIFF_UNIT_NONE}


class _Samples:
    """MNE deep-copies what it is given, and the recording must stay one object."""

    def __init__(self, recording: Recording, progress: Progress | None) -> None:
        self.recording, self.progress = recording, progress

    def __deepcopy__(self, _: object) -> "_Samples":
        return self


class LazyRaw(mne.io.BaseRaw):  # type: ignore[misc]
    def __init__(self, recording: Recording, progress: Progress | None = None) -> None:
        super().__init__(
            _info(recording),
            last_samps=[recording.n_samples - 1],
            raw_extras=[{"samples": _Samples(recording, progress)}],
            orig_format="single",
            verbose="error",
        )
        self.set_annotations(_annotations(recording), emit_warning=False, verbose="error")

    def _read_segment_file(
        self, data: Array, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        samples = self._raw_extras[fi]["samples"]
        picked = samples.recording.read(int(start), int(stop))[idx]
        data[:] = picked if mult is None else mult @ picked  # every calibration here is 1
        if samples.progress:
            samples.progress(int(stop))


def _info(recording: Recording) -> Any:
    layout = recording.layout
    types = [_TYPES[channel.kind] for channel in layout.channels]
    info = mne.create_info([channel.name for channel in layout.channels], layout.sfreq, types)
    for entry, channel in zip(info["chs"], layout.channels, strict=True):
        entry["unit"] = _UNITS[channel.unit]
        if channel.unit == "T":
            # MNE's default would be a SQUID.
            entry.update(
                coil_type=FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2, coord_frame=FIFF.FIFFV_COORD_DEVICE
            )
            entry["loc"] = _loc(channel)
    to_head = np.eye(4)
    to_head[:3] = np.reshape(layout.device_to_head or to_head[:3], (3, 4))
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", to_head)
    info["line_freq"] = layout.mains_hz
    info["bads"] = [name for name in info["ch_names"] if name in bad_channels(recording)]
    if isinstance(recording, OwnRecording):
        info.set_meas_date(recording.manifest.started)
    with info._unlock():
        info["projs"] = _projections(layout)
    return info


def _loc(channel: Channel) -> Array:
    """References get none: they are in the room's frame, which the helmet moves in."""
    if channel.kind != "meg" or channel.position is None or channel.direction is None:
        return np.full(12, np.nan)
    ez = np.array(channel.direction)
    ex = np.cross(np.eye(3)[np.argmin(np.abs(ez))], ez)
    ex /= np.linalg.norm(ex)
    return np.concatenate([channel.position, ex, np.cross(ez, ex), ez])


def _projections(layout: Layout) -> list[Any]:
    """Field correction has changed the lead fields too, and source models have to know."""
    projections = []
    for step in (step for step in layout.cleaning if step["step"] == "hfc"):
        by_name = {channel.name: channel for channel in layout.channels}
        vectors = field_vectors([by_name[name] for name in step["channels"]], step["order"])
        for number, vector in enumerate(vectors.T, start=1):
            shape = {"nrow": 1, "ncol": len(vector), "row_names": None}
            data = {**shape, "col_names": step["channels"], "data": vector[None]}
            projections.append(mne.Projection(data=data, active=True, desc=f"HFC {number}"))
    return projections


def _annotations(recording: Recording) -> Any:
    bad = bad_channels(recording)
    rows = [(gap, "BAD_gap") for gap in spans.gaps(recording)]
    rows += [(span, "BAD_field_lost") for span in spans.lost_field(recording)]
    rows += [(span, "BAD_coil_test") for span in spans.in_states(recording, [State.VERIFYING])]
    rows += [(span, "coil_move") for span in spans.moves(recording)]
    for span in spans.saturation(recording):
        if channels := tuple(name for name in span.channels if name not in bad):
            rows.append((spans.Span(span.start, span.stop, channels), "BAD_saturation"))
    for event in (event for event in recording.events if isinstance(event, Mark)):
        at = min(event.sample, recording.n_samples - 1)
        rows.append((spans.Span(at, at), _as_text(event.text)))
    sfreq = recording.layout.sfreq
    return mne.Annotations(
        [span.start / sfreq for span, _ in rows],
        [(span.stop - span.start) / sfreq for span, _ in rows],
        [text for _, text in rows],
        ch_names=[span.channels for span, _ in rows],
    )


def _as_text(mark: str) -> str:
    """To MNE, "bad luck" rejects an epoch; to a spreadsheet, "=1" is a formula."""
    text = " ".join("".join(c if c.isprintable() else " " for c in mark).split()).replace('"', "'")
    harmless = text and not text.casefold().startswith(("bad", "edge", "=", "+", "-", "@", "n/a"))
    return text if harmless else f"mark {text}".strip()
