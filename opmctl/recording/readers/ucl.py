"""Other labs' UCL/FIL recordings, in the spellings of 2018 and of today."""

import logging
from pathlib import Path
from typing import cast

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.devices.quspin.analogue import USABLE_V, VOLTS_PER_TESLA
from opmctl.errors import InputError
from opmctl.fields.frames import METRES, LengthUnit
from opmctl.messages.channels import Layout
from opmctl.recording.base import Opened, ReadOptions, marked_bad, require_sane
from opmctl.recording.fil import Samples
from opmctl.recording.labels import label_in_name
from opmctl.recording.readers import sidecars
from opmctl.textfiles.tables import Row
from opmctl.textfiles.text import sibling

log = logging.getLogger(__name__)

_TYPES: dict[str, np.dtype[np.floating]] = {"single": np.dtype(">f4"), "double": np.dtype(">f8")}


class UclRecording(Opened):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self.prefix = path, path.name[: -len("meg.bin")].rstrip("_")
        rows, about = sidecars.channel_rows(self._needed("channels.tsv")), self._needed("meg.json")
        keys, carried = sidecars.read_keys(about), sidecars.carried(about)
        sfreq = sidecars.rate_in(keys, about)
        require_sane(path, len(rows), sfreq)
        # The gain is not recorded, so the limit is that of the widest range.
        channels = tuple(sidecars.channel_of(row, 3 * USABLE_V / VOLTS_PER_TESLA) for row in rows)
        maker = carried.get("Manufacturer", "n/a")
        self.layout = Layout(
            path.stem,
            sfreq,
            channels,
            sidecars.mains_in(keys, about),
            maker="QuSpin" if maker == "n/a" else maker,  # as the layout's other readers take it
            sidecar=carried,
        )
        self.label, self.scale = label_in_name(path), np.ones(len(rows))
        if not self.label.task and (task := str(keys.get("taskname") or "n/a")) != "n/a":
            self.label = self.label.model_copy(update={"task": task[:200]})
        if (positions := self._sidecar("positions.tsv")) and not options.helmet:
            system = sidecars.read_keys(p) if (p := self._sidecar("coordsystem.json")) else {}
            self.place(positions, options.position_units or _unit(system.get("megcoordinateunits")))

        scale = np.array([_scale(row) for row in rows])
        stated = options.precision or str(keys.get("precision", "")).strip().casefold()
        dtype = _TYPES.get(stated) or _guess_type(path, scale, self.layout.picks("meg", "ref"))
        samples = Samples(path, dtype, scale)
        self.n_samples, self._samples = samples.count, samples
        if samples.left_over:
            log.warning(
                "%s ends part of the way through a sample: it is cut off, or its channels.tsv has "
                "the wrong number of rows. Its %d whole samples are used.",
                path,
                self.n_samples,
            )
        self.events = marked_bad(sidecars.bad_in(rows))
        self.events += sidecars.marks_in(self._sidecar("events.tsv"), sfreq)
        _check_sidecar(keys, about, self)
        if options.precision and (own := str(keys.get("precision", stated)).casefold()) != stated:
            log.warning("%s says that its precision is %s, but --precision is obeyed.", about, own)

    def read_stored(self, start: int, stop: int) -> Array:
        return self._samples.read(start, stop)

    def _sidecar(self, ending: str) -> Path | None:
        prefix = self._path.name[: -len("meg.bin")]
        return sibling(self._path, prefix + ending) or sibling(self._path, ending)

    def _needed(self, ending: str) -> Path:
        if not (found := self._sidecar(ending)):
            raise InputError(f"{self._path}: needs a file that ends in {ending} beside it.")
        return found


def _scale(row: Row) -> float:
    unit = (row["units"] or row["unit"]).casefold()
    if sidecars.kind_of(row) not in ("meg", "ref"):
        return sidecars.VOLTS.get(unit, 1.0)
    if unit not in sidecars.TESLA:
        raise InputError(f'{row.place}: the units "{unit}" are not fT, pT, nT or T. Correct them.')
    return sidecars.TESLA[unit]


def _unit(stated: object) -> LengthUnit | None:
    name = str(stated).strip().casefold()
    return cast(LengthUnit, name) if name in METRES else None


def _check_sidecar(keys: Json, about: Path, recording: Opened) -> None:
    """A wrong rate or a wrong list of channels shows nowhere else."""
    layout = recording.layout
    for key, found in (
        ("RecordingDuration", recording.n_samples / layout.sfreq),
        ("MEGChannelCount", len(layout.picks("meg"))),
    ):
        stated = keys.get(key.casefold())
        if (
            isinstance(stated, int | float)
            and abs(stated - found) > 0.01 * found + 2 / layout.sfreq
        ):
            log.warning("%s: its %s is %s, but the recording has %g.", about, key, stated, found)


def _guess_type(path: Path, scale: Array, sensors: list[int]) -> np.dtype[np.floating]:
    """Files from before September 2019 can be double, and do not say so."""

    def believable(dtype: np.dtype[np.floating]) -> bool:
        samples = Samples(path, dtype, scale)
        with np.errstate(all="ignore"):
            tesla = np.abs(samples.read(0, min(samples.count, 500))[sensors])
        tesla = tesla[np.isfinite(tesla) & (tesla > 0)]
        return bool(tesla.size) and np.median(tesla) > 1e-17 and np.percentile(tesla, 99) < 1e-5

    single, double = (believable(dtype) for dtype in _TYPES.values())
    words = np.fromfile(path, ">u4", 20_000)
    # Read as singles, the tails of doubles are wild, unless round numbers have left them empty.
    if double and not (single and (words[1::2] & 0xFFFF).any()):
        return _TYPES["double"]
    if single or not sensors or not words.any():
        return _TYPES["single"]
    raise InputError(
        f"{path}: its numbers look like fields in neither single nor double precision. "
        "Say which with --precision."
    )
