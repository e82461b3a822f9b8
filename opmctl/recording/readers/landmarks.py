"""Landmarks, head shapes and helmet transforms: Cerca's, UCL's, Polhemus's, FIF, or a table."""

import contextlib
import logging
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError, need
from opmctl.fields.digitisation import Digitisation
from opmctl.fields.frames import METRES
from opmctl.recording.readers.sidecars import read_keys
from opmctl.textfiles.tables import parse_number, read_table
from opmctl.textfiles.text import read_text, sibling
from opmctl.textfiles.writing import scratch_folder

log = logging.getLogger(__name__)

_EAR_TO_EAR = 0.06, 0.25  # m, from a newborn's to more than anyone's
_LONGEST_FACE = 1.3  # twice the usual
_FIDUCIALS = {
    "nasion": r"nas(ion)?|na|nz",
    "LPA": r"lpa|left ?(ear)?|le|al",
    "RPA": r"rpa|right ?(ear)?|re|ar",
}
_NUMBER = r"[-+\N{MINUS SIGN}]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"


def read_landmarks(path: Path) -> Digitisation:
    if not path.is_file():
        raise InputError(f"{path}: does not exist, or is a folder. Name a file of landmarks.")
    name = path.name.casefold()
    reader = next((read for ending, read in _READERS.items() if name.endswith(ending)), None)
    if reader is None:
        raise InputError(f"{path}: is no file of landmarks. They end in {', '.join(_READERS)}.")
    if (found := reader(path)) is None:
        raise InputError(f"{path}: names no nasion, LPA and RPA.")
    return found


def landmarks_beside(path: Path, prefix: str, alone: bool) -> Iterator[Digitisation]:
    """Those whose names go with the recording's; or all, if it is `alone` in its folder."""
    for file in sorted(path.parent.iterdir()):
        name = file.name.casefold()
        ending = next((ending for ending in _BESIDE if name.endswith(ending)), None)
        if not ending or name.startswith("."):
            continue
        parts = set(filter(None, name.removesuffix(ending).split("_")))
        own = set(prefix.casefold().split("_"))
        if alone or parts <= own or own <= parts:
            try:
                reader = next(read for end, read in _READERS.items() if name.endswith(end))
                if found := reader(file):
                    yield found
            except InputError as error:  # the samples are of use without it
                log.warning("%s It is left out.", error)


def in_info(info: Any, source: str) -> Digitisation | None:
    """Of a FIF. MNE keeps the points in the head's frame."""
    points: dict[int, list[Any]] = {}
    for point in sorted(info["dig"] or (), key=lambda point: point["ident"]):
        points.setdefault(int(point["kind"]), []).append(point["r"])
    cardinal, transform = points.get(1, []), info["dev_head_t"]
    if len(cardinal) != 3 and not transform:
        return None
    return Digitisation(
        source,
        np.array(cardinal, dtype=float)[[1, 0, 2]] if len(cardinal) == 3 else None,
        np.array(points.get(4, []), dtype=float).reshape(-1, 3),
        {str(n): np.array(point, dtype=float) for n, point in enumerate(points.get(2, []), 1)},
        from_helmet=np.array(transform["trans"]) if transform else None,
    )


def _cerca(path: Path) -> Digitisation:
    stem = re.sub(r"(digiti[sz]ation)?\.xyz$|sensortransform\.tsv$", "", path.name, flags=re.I)
    if path.suffix.casefold() != ".xyz":
        names = (sibling(path, f"{stem}digiti{s}ation.xyz") for s in "sz")
        if not (points_file := next(filter(None, names), None)):
            raise InputError(f"{path}: needs {stem}digitisation.xyz beside it.")
        path = points_file
    points = _rows_of(path, 3, skip=2)
    if len(points) < 3:
        raise InputError(f"{path}: must end in three rows: the nasion, LPA and RPA.")
    transform = None
    if table := sibling(path, f"{stem}SensorTransform.tsv"):
        transform = _rows_of(table, 4)
        rigid = transform.shape == (4, 4) and np.abs(transform).max() < 1e6
        turn = transform[:3, :3]
        if not (
            rigid
            and np.allclose(
                [*(turn @ turn.T).ravel(), *transform[3]],
                [*np.eye(3).ravel(), 0, 0, 0, 1],
                atol=0.01,
            )
        ):
            raise InputError(f"{table}: must be a 4 × 4 that turns and shifts, with no scaling.")
        if np.linalg.det(turn) < 0:
            raise InputError(f"{table}: is a mirror image, which swaps left and right.")
    return _in_metres(
        Digitisation(path.name, points[-3:], points[:-3], from_helmet=transform), path, "m"
    )


def _coordsystem(path: Path) -> Digitisation | None:
    """Old files list coil1 to coil3, which say nothing of the head."""
    keys = read_keys(path)
    for kind in ("headcoil", "anatomicallandmark"):
        if not isinstance(listed := keys.get(f"{kind}coordinates"), dict):
            continue
        try:
            named = {
                name: np.array(point, dtype=float).reshape(3)
                for name, point in listed.items()
                if point
            }
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{path}: each landmark needs three numbers.") from None
        if (fiducials := _take_fiducials(named)) is None:
            continue
        # In UCL's files, the head coils' frame is that of the sensors' positions.
        same = kind == "headcoil" or keys.get(f"{kind}coordinatesystem") == keys.get(
            "megcoordinatesystem"
        )
        found = Digitisation(path.name, fiducials, from_helmet=np.eye(4) if same else None)
        return _in_metres(found, path, str(keys.get(f"{kind}coordinateunits")).strip().casefold())
    return None


def _polhemus(path: Path) -> Digitisation:
    mne, text = need("mne", "analysis"), read_text(path)
    if re.search(r"\d{25}", text):  # which would keep MNE's search busy for hours
        raise InputError(f"{path}: holds numbers that are no place on a head.")
    # MNE takes only ASCII, numbers with a point and no exponent, and an ending in lower case.
    decimal = r"\d*[.,]\d+(e[-+]?0*\d\b)?"
    plain = re.sub(
        decimal, lambda number: f"{float(number[0].replace(',', '.')):.7f}", text, flags=re.I
    )
    plain = plain.replace("\N{MINUS SIGN}", "-")
    with scratch_folder(Path(tempfile.gettempdir()), "opmctl-") as folder, _through_mne(path):
        (copy := folder / f"points{path.suffix.casefold()}").write_text(plain, "ascii", "replace")
        points = mne.channels.read_dig_polhemus_isotrak(copy).get_positions()
        fiducials = np.array([points[name] for name in ("nasion", "lpa", "rpa")]).reshape(3, 3)
    shape, others = (
        np.reshape([] if points[k] is None else points[k], (-1, 3)) for k in ("hsp", "hpi")
    )
    names = [name.strip() for name in re.findall(r"^%N[ \t]+(.*)$", text, re.M)][-len(others) :]
    if len(set(names)) != len(others):
        names = [str(number + 1) for number in range(len(others))]
    named = dict(zip(names, others, strict=True))
    return _in_metres(Digitisation(path.name, fiducials, shape, named), path, "m")


def _pos(path: Path) -> Digitisation | None:
    """Brainstorm's and CTF's: a count, then rows of a name or a number, and centimetres."""
    named, shape = {}, []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if len(cells := line.split()) >= 4:
            point = np.array(
                [parse_number(c, f"{path}, line {number}: a value") for c in cells[-3:]]
            )
            name = cells[-4]
            shape.append(point) if name.isdigit() or name == "EXTRA" else named.update(
                {name: point}
            )
    if (fiducials := _take_fiducials(named)) is None:
        return None
    return _in_metres(
        Digitisation(path.name, fiducials, np.reshape(shape, (-1, 3)), named), path, "cm"
    )


def _fif(path: Path) -> Digitisation | None:
    mne = need("mne", "analysis")
    with _through_mne(path), mne.use_log_level("error"):
        try:
            info = mne.io.read_info(path)
        except ValueError:  # it has the points alone
            info = {"dig": mne.channels.read_dig_fif(path).dig, "dev_head_t": None}
    found = in_info(info, path.name)
    return found if found and found.fiducials is not None else None


def _table(path: Path) -> Digitisation | None:
    """A row for each point. Those that are on the helmet also give their places in its frame."""
    named, on_helmet, shape = {}, {}, []
    for row in read_table(path, ("name",)):
        row = replace(
            row, headings=[re.sub(r"^helmet[ -]?(?=[xyz]$)", "helmet_", h) for h in row.headings]
        )
        scanned, own = (
            np.array([row.number(prefix + axis) for axis in "xyz"])
            if row[prefix + "x"].casefold() not in ("", "n/a")
            else None
            for prefix in ("", "helmet_")
        )
        if row["name"] in named or row["name"] in on_helmet:
            raise InputError(f'{row.place}: "{row["name"]}" is listed twice. Remove one.')
        if own is not None:
            on_helmet[row["name"]] = own
        if scanned is not None and row["name"].casefold() in ("", "n/a", "head"):
            shape.append(scanned)
        elif scanned is not None:
            named[row["name"]] = scanned
    missing = [mark for mark, name in _fiducial_names(named).items() if name is None]
    if 0 < len(missing) < 3:
        raise InputError(f"{path}: has no row for the {' or the '.join(missing)}. Check the names.")
    fiducials = _take_fiducials(named)
    if fiducials is None and (named or not on_helmet):
        return None
    found = Digitisation(path.name, fiducials, np.reshape(shape, (-1, 3)), named, on_helmet)
    return _in_metres(found, path, None)


def _fiducial_names(named: dict[str, Array]) -> dict[str, str | None]:
    return {
        mark: next((name for name in named if re.fullmatch(spellings, name.strip(), re.I)), None)
        for mark, spellings in _FIDUCIALS.items()
    }


def _take_fiducials(named: dict[str, Array]) -> Array | None:
    names = _fiducial_names(named).values()
    return None if None in names else np.array([named.pop(str(name)) for name in names])


def _in_metres(found: Digitisation, path: Path, stated: str | None) -> Digitisation:
    """The distance between the ears shows the unit."""
    everything = [found.fiducials, found.shape, *found.named.values(), *found.on_helmet.values()]
    if not all(points is None or (np.abs(points) < 1e7).all() for points in everything):
        raise InputError(f"{path}: holds numbers that are no place on a head.")
    if found.fiducials is None:
        width = float(np.ptp(list(found.on_helmet.values()), axis=0).max()) / 1.3
    else:
        nasion, left, right = found.fiducials
        width = float(np.linalg.norm(right - left))
        if not np.linalg.norm(np.cross(nasion - left, right - left)) > 0.2 * width**2:
            raise InputError(f"{path}: the nasion, LPA and RPA lie almost in a line.")
        if (ratio := np.linalg.norm(nasion - (left + right) / 2) / width) > _LONGEST_FACE:
            raise InputError(
                f"{path}: the nasion is {ratio:.1f} times as far from the ears as they are apart. "
                "No head is so: check the numbers."
            )
    unit = next((u for u, m in METRES.items() if _EAR_TO_EAR[0] < width * m < _EAR_TO_EAR[1]), None)
    if unit is None:
        raise InputError(
            f"{path}: its landmarks are {width:g} apart, which is no head in m, cm or mm."
        )
    if stated in METRES and stated != unit:
        log.warning(
            "%s should be in %s, but its ears are %g apart. It is read as %s.",
            path,
            stated,
            width,
            unit,
        )
    scale, transform = METRES[unit], found.from_helmet
    if transform is not None and np.abs(transform[:3, 3]).max() > 3:  # so in the points' unit
        transform = transform.copy()
        transform[:3, 3] *= scale
    return replace(
        found,
        fiducials=None if found.fiducials is None else found.fiducials * scale,
        shape=found.shape * scale,
        named={name: point * scale for name, point in found.named.items()},
        on_helmet={name: point * scale for name, point in found.on_helmet.items()},
        from_helmet=transform,
    )


def _rows_of(path: Path, width: int, skip: int = 0) -> Array:
    """Rows of numbers with no heading. Up to `skip` other lines may come first."""
    rows, lines = [], read_text(path).split("\n")
    for number, line in enumerate(lines, start=1):
        cells = [cell for cell in re.split(r'[\s;"]+', line) if cell]
        if len(cells) < width or any(cell.endswith(",") for cell in cells):
            cells = [cell for cell in re.split(r'[\s,"]+', line) if cell]
        numbers = len(cells) >= width and all(re.fullmatch(_NUMBER, c, re.I) for c in cells[:width])
        if numbers:
            rows.append([parse_number(c, f"{path}, line {number}: a value") for c in cells[:width]])
        elif cells and rows and (number > skip):
            raise InputError(f"{path}, line {number}: needs {width} numbers.")
    return np.reshape(rows, (-1, width))


@contextlib.contextmanager
def _through_mne(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # noqa: BLE001 - MNE raises all sorts for a damaged file
        raise InputError(f"{path}: MNE cannot read landmarks from it: {error!r}.") from None


_READERS: dict[str, Callable[[Path], Digitisation | None]] = {
    ".xyz": _cerca,
    "sensortransform.tsv": _cerca,
    ".json": _coordsystem,
    ".hsp": _polhemus,
    ".elp": _polhemus,
    ".pos": _pos,
    ".fif": _fif,
    ".tsv": _table,
    ".csv": _table,
}
_BESIDE = (
    "digitisation.xyz", "digitization.xyz", "coordsystem.json", "headshape.pos", ".hsp", ".elp",
    "landmarks.tsv", "landmarks.csv", "dig.fif",
)  # fmt: skip
