"""OptiTrack Motive's CSV export: one rigid body's pose, as quaternions or Euler angles."""

import array
import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from opmctl.aliases import Array
from opmctl.errors import InputError, suggest
from opmctl.fields.frames import METRES, LengthUnit
from opmctl.fields.poses import Motion
from opmctl.textfiles.tables import MAX_TITLE_LINES, SEPARATORS, parse_number, split_cells
from opmctl.textfiles.text import MAX_LINE, open_text, tidy

log = logging.getLogger(__name__)

_NEAREST, _FURTHEST = 0.004, 30.0  # m
_UNITS = {"meters": "m", "centimeters": "cm", "millimeters": "mm"}


def read_motive(path: Path, body: str | None = None, unit: LengthUnit | None = None) -> Motion:
    """Its times count from its first row, tracked or not. The header's totals are not trusted."""
    with open_text(path) as file:
        lines = enumerate(map(tidy, iter(lambda: file.readline(MAX_LINE), "")), start=1)
        separator, header = _read_header(path, lines)
        facts = {key.casefold(): value for row in header for key, value in itertools.pairwise(row)}
        columns = _columns(path, header, body)
        table, start = _read_rows(path, lines, separator, [1, *columns.values()])
    named = dict(zip(columns, table[:, 1:].T, strict=True))
    own = _UNITS.get(facts.get("length units", "").casefold().replace("tre", "ter"))
    if unit and own not in (None, unit):
        log.warning("%s says that it is in %s, but --motion-units is obeyed.", path, own)
    if not (stated := unit or own):
        raise InputError(f"{path}: does not give its Length Units. State them with --motion-units.")
    positions = np.column_stack([named[f"position {axis}"] for axis in "xyz"]) * METRES[stated]
    _check_sizes(path, positions, table[:, 0], stated, facts.get("export frame rate", ""))
    rotations = _rotations(path, named, facts.get("rotation type", ""))
    return Motion(table[:, 0], positions, rotations, start)


def _check_sizes(path: Path, positions: Array, times: Array, unit: str, rate: str) -> None:
    reach = np.abs(positions).max()
    if reach > _FURTHEST or (unit != "m" and 0 < reach < _NEAREST):
        log.warning(
            "%s: in %s, the body gets %.3g m from the origin. If not, give --motion-units.",
            path,
            unit,
            reach,
        )
    seen = 1 / np.median(np.diff(times))
    if (
        re.fullmatch(r"\d{1,5}([.,]\d+)?", rate)
        and abs(float(rate.replace(",", ".")) / seen - 1) > 0.02
    ):
        log.warning(
            "%s: its rate is given as %s, but its times, which are used, run at %.4g Hz.",
            path,
            rate,
            seen,
        )


def _read_header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[str, list[list[str]]]:
    seen = []
    for _, line in itertools.islice(lines, MAX_TITLE_LINES):
        seen.append(line)
        if match := re.match(rf'\s*"?frame"?[ ]*([{SEPARATORS}])\s*"?time', line, re.IGNORECASE):
            rows = [split_cells(each, match[1]) for each in seen]
            return match[1], [row for row in rows if any(row)]
    raise InputError(
        f"{path}: has no heading that starts Frame, Time. Export it from Motive as CSV."
    )


def _columns(path: Path, header: list[list[str]], body: str | None) -> dict[str, int]:
    """Such as "rotation w" and "position x", with their places in a row."""
    folded = [[cell.casefold() for cell in row] for row in header]
    types = next(
        (i for i, row in enumerate(folded[:-3]) if "rigid body" in row[2:] and not row[0]), None
    )
    if types is None:
        raise InputError(f"{path}: holds no rigid body. Export it again with rigid bodies on.")
    bodies: dict[str, dict[str, int]] = {}
    cells = zip(folded[types], header[types + 1], folded[-2], folded[-1], strict=False)
    for index, (kind, name, quantity, axis) in enumerate(cells):
        if kind == "rigid body" and quantity in ("rotation", "position"):
            bodies.setdefault(name, {})[f"{quantity} {axis}"] = index
    if body is None and len(bodies) != 1:
        raise InputError(
            f"{path}: holds the bodies {', '.join(bodies)}. Name one with --rigid-body."
        )
    chosen = [c for name, c in bodies.items() if body is None or name.casefold() == body.casefold()]
    if not chosen:
        raise InputError(f'{path}: has no rigid body "{body}". {suggest(body or "", bodies)}')
    for needed in (f"{quantity} {axis}" for quantity in ("rotation", "position") for axis in "xyz"):
        if needed not in chosen[0]:
            raise InputError(f"{path}: has no column for the rigid body's {needed}.")
    return chosen[0]


def _read_rows(
    path: Path, lines: Iterator[tuple[int, str]], separator: str, columns: list[int]
) -> tuple[Array, float]:
    """The rows in which the body is tracked, and the time of the first row of all."""
    values, start, last = array.array("d"), None, -np.inf
    extent = 0, 0
    for number, line in lines:
        cells = split_cells(line, separator)
        if not any(cells):
            continue
        # With no line end, a last number that is shorter than the one above it may be unfinished.
        if not line.endswith("\n") and _extent(cells, columns) < extent:
            log.warning("%s is cut off in line %d, which is left out.", path, number)
            break
        extent, cells = _extent(cells, columns), cells + [""] * (max(columns) + 1 - len(cells))
        time = parse_number(cells[1], f"{path}, line {number}: the time")
        if time <= last:
            raise InputError(
                f"{path}, line {number}: the time does not rise. Is it sorted, or joined?"
            )
        start, last = time if start is None else start, time
        if all(cells[column] for column in columns):  # lost tracking leaves empty cells
            values.append(time - start)
            values.extend(
                parse_number(cells[c], f"{path}, line {number}: a value") for c in columns[1:]
            )
    if len(values) < 2 * len(columns):
        raise InputError(f"{path}: the rigid body is tracked in fewer than two frames.")
    return np.array(values).reshape(-1, len(columns)), start or 0.0


def _extent(cells: list[str], columns: list[int]) -> tuple[int, int]:
    """How many of the cells that matter a row reaches, and the decimals of one that ends it."""
    if len(cells) > max(columns) + 1:
        return max(columns) + 2, 0
    return len(cells), len(cells[-1].replace(",", ".").partition(".")[2])


def _rotations(path: Path, named: dict[str, Array], kind: str) -> Array:
    if "rotation w" in named:
        quaternions = np.column_stack([named[f"rotation {axis}"] for axis in "xyzw"])
        if not (np.abs(np.abs(quaternions).clip(max=9) ** 2 @ np.ones(4) - 1) < 0.1).all():
            raise InputError(
                f"{path}: some rotations are not unit quaternions. Check the separators."
            )
        return Rotation.from_quat(quaternions).as_matrix()
    if sorted(kind.upper()) != list("XYZ"):
        raise InputError(
            f'{path}: the Rotation Type "{kind}" is neither Quaternion nor such as XYZ.'
        )
    angles = np.column_stack([named[f"rotation {axis}"] for axis in kind.lower()]) % 360
    return Rotation.from_euler(
        kind.upper(), angles, degrees=True
    ).as_matrix()  # capitals: intrinsic
