"""Other labs' UCL/FIL recordings, in the spellings of 2018 and of today."""

import logging
from pathlib import Path
from typing import cast

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.devices.quspin.analogue import USABLE_V, VOLTS_PER_TESLA
from opmctl.errors import InputError
from opmctl.fields.frames import METRES, LengthUnit, metres_per_unit
from opmctl.messages.channels import Channel, Layout
from opmctl.recording.base import ReadOptions, marked_bad, require_sane
from opmctl.recording.fil import Samples
from opmctl.recording.readers import sidecars
from opmctl.textfiles.placements import read_placements
from opmctl.textfiles.tables import Row
from opmctl.textfiles.text import sibling

log = logging.getLogger(__name__)

_TYPES: dict[str, np.dtype[np.floating]] = {"single": np.dtype(">f4"), "double": np.dtype(">f8")}
_UNITS_OPTION = "--position-units"


class UclRecording:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        rows = sidecars.channel_rows(self._needed("channels.tsv"))
        keys = sidecars.read_keys(self._needed("meg.json"))
        sfreq = sidecars.rate_in(keys, self._needed("meg.json"))
        require_sane(path, len(rows), sfreq)
        # The gain is not recorded, so the limit is that of the widest range.
        limit = 3 * USABLE_V / VOLTS_PER_TESLA
        kinds = [sidecars.kind_of(row) for row in rows]
        channels = tuple(
            Channel(row["name"], kind, limit if kind in ("meg", "ref") else None)
            for row, kind in zip(rows, kinds, strict=True)
        )
        system = sidecars.read_keys(p) if (p := self._sidecar("coordsystem.json")) else {}
        if positions := self._sidecar("positions.tsv"):
            unit = options.position_units or _unit(system.get("megcoordinateunits"))
            channels = sidecars.placed(channels, read_placements(positions, unit, _UNITS_OPTION))
        self.layout = Layout(path.stem, sfreq, channels, sidecars.mains_in(keys), _head(system))

        scale = np.array([_scale(row) for row in rows])
        stated = options.precision or str(keys.get("precision", "")).strip().casefold()
        dtype = _TYPES.get(stated) or _guess_type(path, scale, self.layout.picks("meg", "ref"))
        samples = Samples(path, dtype, scale)
        self.n_samples, self.read = samples.count, samples.read
        if samples.left_over:
            log.warning(
                "%s ends part of the way through a sample: it is cut off, or its channels.tsv has "
                "the wrong number of rows. Its %d whole samples are used.",
                path,
                self.n_samples,
            )
        self.events = marked_bad(sidecars.bad_in(rows))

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


def _head(system: Json) -> tuple[float, ...] | None:
    """Only from named landmarks: old files list coil1 to coil3, which say nothing of the head."""
    try:
        marks = {key.casefold()[:3]: value for key, value in system["headcoilcoordinates"].items()}
        points = np.array([marks[name] for name in ("nas", "lpa", "rpa")], dtype=float).reshape(
            3, 3
        )
        unit = _unit(system.get("headcoilcoordinateunits"))
        return sidecars.device_to_head(*points * metres_per_unit(points, unit, "", ""))
    except (LookupError, AttributeError, TypeError, ValueError, InputError):
        return None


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
