"""The UCL/FIL layout: bare big-endian floats, described by sidecar files."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.messages.channels import Layout
from opmctl.textfiles.tables import table_text
from opmctl.units import FEMTO, MILLI

SAMPLE_TYPE = np.dtype(">f4")

# Type, unit, and that unit in SI. MNE scales mV the wrong way round, so volts stay volts.
_STORED_AS = {
    "meg": ("MEGMAG", "fT", FEMTO),
    "ref": ("MEGREFMAG", "fT", FEMTO),
    "trigger": ("TRIG", "V", 1.0),
    "coil": ("MISC", "mA", MILLI),
    "other": ("MISC", "V", 1.0),
}


@dataclass(frozen=True)
class FileSet:
    folder: Path
    prefix: str

    def __getitem__(self, ending: str) -> Path:
        return self.folder / f"{self.prefix}_{ending}"


class Samples:
    def __init__(self, path: Path, dtype: np.dtype[np.floating], scale: Array) -> None:
        """`scale` takes each channel to SI units."""
        self._path, self._dtype, self._scale = path, dtype, scale
        self._sample_bytes = len(scale) * dtype.itemsize
        self.count, self.left_over = divmod(path.stat().st_size, self._sample_bytes)

    def read(self, start: int, stop: int) -> Array:
        shape = stop - start, len(self._scale)
        stored = np.fromfile(
            self._path, self._dtype, shape[0] * shape[1], offset=start * self._sample_bytes
        )
        return np.ascontiguousarray((stored.reshape(shape) * self._scale).T)


def si_per_stored_unit(layout: Layout) -> Array:
    return np.array([_STORED_AS[channel.kind][2] for channel in layout.channels])


def meg_json(layout: Layout, task: str) -> Json:
    return {
        **layout.sidecar,
        "TaskName": task or "n/a",
        "SamplingFrequency": layout.sfreq,
        "PowerLineFrequency": layout.mains_hz,
        "Precision": "single",
        # Gradiometers are further channels, and change no sample.
        "SoftwareFilters": software_filters(layout, but=["gradiometers"]) or "n/a",
        "DewarPosition": "n/a",
        "DigitizedLandmarks": False,
        "DigitizedHeadPoints": False,
    }


def software_filters(layout: Layout, but: Collection[str] = ()) -> Json:
    """What the source said had been done, then each step of cleaning."""
    stated = layout.sidecar.get("SoftwareFilters")
    filters: Json = dict(stated) if isinstance(stated, dict) else {}
    for step in (step for step in layout.cleaning if step.get("step") not in but):
        name = str(step.get("step"))
        name += f" {len(filters) + 1}" * (name in filters)
        filters[name] = {k: value for k, value in step.items() if k not in ("step", "channels")}
    return filters


def channels_tsv(layout: Layout, bad: Collection[str] = ()) -> str:
    rows = [
        [c.name, *_STORED_AS[c.kind][:2], "bad" if c.name in bad else "good"]
        for c in layout.channels
    ]
    return table_text([["name", "type", "units", "status"], *rows])


def positions_tsv(layout: Layout) -> str | None:
    """Scalp sensors only: references do not move with the helmet, so have no place in its frame."""
    placed = [c for c in layout.channels if c.kind == "meg" and c.position and c.direction]
    if not placed:
        return None
    positions = np.array([channel.position for channel in placed])
    # The table cannot state its unit. Millimetres are the custom, but MNE guesses from the spread
    # and would take a small array in millimetres for centimetres; in metres it guesses right.
    spread = np.linalg.norm(np.ptp(np.percentile(positions, [10, 90], axis=0), axis=0))
    if spread > 0.0501:
        positions = positions / MILLI
    rows = [
        [channel.name, *(f"{value:.9g}" for value in (*position, *(channel.direction or ())))]
        for channel, position in zip(placed, positions, strict=True)
    ]
    return table_text([["name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"], *rows])
