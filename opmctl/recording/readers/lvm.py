"""QuSpin's Neuro-1 recordings, as LabVIEW's `.lvm` text."""

import logging
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TextIO

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.messages.channels import Channel, Layout
from opmctl.recording.base import Opened, ReadOptions, marked_bad, require_sane
from opmctl.recording.labels import label_in_name
from opmctl.recording.readers.sidecars import TESLA, VOLTS
from opmctl.textfiles.tables import SEPARATORS, parse_number, split_cells
from opmctl.textfiles.text import MAX_LINE, open_text, require_names, sibling, tidy

log = logging.getLogger(__name__)

_ROWS_PER_PAGE = 500
_MAX_HEADER_LINES = 200
_USUAL_RATES = (375, 750, 1500)  # times have six decimals, so they give 374.95 Hz for 375
# With Multi_Headings, these come again between the rows.
_HEADING = re.compile(
    r'"?(channels|samples|date|time|y_unit|x_dim|x0|delta_x|x_value|\*\*\*)', re.I
)


class LvmRecording(Opened):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self.prefix = path, re.sub(r"_meg$", "", path.stem, flags=re.IGNORECASE)
        self._pages: list[int] = []  # where every so many rows begin
        self._cached: tuple[int, Array] | None = None
        with open_text(path) as file:
            self._encoding = file.encoding
            header = self._read_header(file)
            first, last = self._index(file)
        names = header["x_value"][: self._width - 1]
        require_names(names, path)
        units = [*header.get("y_unit_label", []), *[""] * len(names)][: len(names)]
        channels = tuple(_channel(path, n, u.casefold()) for n, u in zip(names, units, strict=True))
        self.scale = np.array([(TESLA | VOLTS).get(unit.casefold(), 1.0) for unit in units])
        sfreq = self._rate(header, last - first)
        require_sane(path, len(channels), sfreq)
        self.layout = Layout(
            path.stem, sfreq, channels, maker="QuSpin", started=self._started(header)
        )
        self.label = label_in_name(path)
        empty = np.abs(self._page(0)).max(axis=1) == 0  # a slot with no sensor in it is all zeros
        self.events = marked_bad(
            [c.name for c, e in zip(channels, empty, strict=True) if e and c.unit == "T"]
        )
        names = [f"{self.prefix}_positions.tsv", f"{path.stem}_positions.tsv", "positions.tsv"]
        if not options.helmet and (
            table := next(filter(None, (sibling(path, n) for n in names)), None)
        ):
            self.place(table, options.position_units)

    def read_stored(self, start: int, stop: int) -> Array:
        pages = range(start // _ROWS_PER_PAGE, max(stop - 1, start) // _ROWS_PER_PAGE + 1)
        data = np.hstack([self._page(page) for page in pages])
        return data[:, start % _ROWS_PER_PAGE :][:, : stop - start]

    def _read_header(self, file: TextIO) -> dict[str, list[str]]:
        """The separator is taken from the rows: a spreadsheet changes it, but not its label."""
        lines = []
        for _ in range(_MAX_HEADER_LINES):
            lines.append(tidy(file.readline(MAX_LINE)))
            if match := re.match(rf'\s*"?x_value"?[ ]*([{SEPARATORS}])', lines[-1], re.IGNORECASE):
                self._separator = match[1]
                rows = [split_cells(line, self._separator) for line in lines]
                header = {cells[0].casefold(): cells[1:] for cells in rows}
                names = [name.casefold() for name in header["x_value"]]
                if "x_value" in names or header.get("x_columns", [""])[:1] == ["No"]:
                    raise InputError(f"{self._path}: needs one column of times (X_Columns: One).")
                self._width = 1 + next(
                    (i for i, n in enumerate(names) if n in ("", "comment")), len(names)
                )
                return header
        raise InputError(f"{self._path}: has no line that starts with X_Value. Is it from LabVIEW?")

    def _started(self, header: dict[str, list[str]]) -> datetime | None:
        """By the first channel's heading, which comes after the file's own."""
        day, time = ((header.get(key) or [""])[0] for key in ("date", "time"))
        try:
            year, month, date = map(int, re.split(r"[/.-]", day))
            hour, minute, second = time.replace(",", ".").split(":")
            started = datetime(year, month, date, int(hour), int(minute), tzinfo=UTC)
            started += timedelta(seconds=float(second))
        except (ValueError, OverflowError):
            return None
        log.info("%s gives no time zone, so its clock time is taken as UTC.", self._path)
        return started

    def _rows(self, file: TextIO) -> Iterator[str]:
        while line := file.readline(MAX_LINE):
            if line.strip(SEPARATORS + ' \n"\x1a\0') and not _HEADING.match(line):
                yield line

    def _index(self, file: TextIO) -> tuple[float, float]:
        """Count the rows, as the header's count is only that of the first write."""
        self.n_samples, first, before, last = 0, "", "", ""
        self._pages.append(file.tell())
        for line in self._rows(file):
            self.n_samples += 1
            first, before, last = first or line, last, line
            if self.n_samples % _ROWS_PER_PAGE == 0:
                self._pages.append(file.tell())
        if last and not self._whole(last, before):
            self.n_samples, last = self.n_samples - 1, before
            log.warning("%s is cut off. Its %d whole rows are used.", self._path, self.n_samples)
        if not self.n_samples:
            raise InputError(f"{self._path}: holds no whole row of samples.")
        began, ended = (split_cells(line, self._separator)[0] for line in (first, last))
        return parse_number(began, f"{self._path}: the first time"), parse_number(
            ended, f"{self._path}: the last time"
        )

    def _whole(self, line: str, before: str) -> bool:
        cells, others = (
            split_cells(line, self._separator),
            split_cells(before or line, self._separator),
        )
        if min(len(cells), len(others)) < self._width or not cells[self._width - 1]:
            return False
        # With no line end, only the number of decimals shows whether the last number was finished.
        mine, theirs = (len(re.split("[.,]", c[self._width - 1] + ".")[1]) for c in (cells, others))
        return line.endswith("\n") or mine >= theirs

    def _rate(self, header: dict[str, list[str]], span: float) -> float:
        stated = (header.get("delta_x") or [""])[0]
        step = parse_number(stated, f"{self._path}: Delta_X") if stated else 0.0
        seen = span / (self.n_samples - 1) if self.n_samples > 1 else step
        if step > 0 and abs(seen / step - 1) > 0.002:
            log.warning("%s: its times do not run on evenly. Rows are read end to end.", self._path)
            seen = step
        if not seen > 0:
            raise InputError(f"{self._path}: its times do not rise, so the rate is unknown.")
        return next(
            (float(r) for r in _USUAL_RATES if abs(r * seen - 1) < 0.001), round(1 / seen, 3)
        )

    def _page(self, page: int) -> Array:
        if self._cached is None or self._cached[0] != page:
            first = page * _ROWS_PER_PAGE
            data = np.empty((min(_ROWS_PER_PAGE, self.n_samples - first), self._width - 1))
            with open_text(self._path, self._encoding) as file:
                file.seek(self._pages[page])
                for index, line in zip(range(len(data)), self._rows(file), strict=False):
                    data[index] = self._values(line, first + index + 1)
            self._cached = page, data.T
        return self._cached[1]

    def _values(self, line: str, number: int) -> list[float]:
        cells = split_cells(line, self._separator)
        place = f"{self._path}, row {number} of the samples"
        if len(cells) < self._width or any(cells[self._width + 1 :]):
            raise InputError(f"{place}: has {len(cells)} cells, where {self._width} are named.")
        try:
            return [float(cell.replace(",", ".")) for cell in cells[1 : self._width]]
        except ValueError:
            return [parse_number(cell, f"{place}: a value") for cell in cells[1 : self._width]]


def _channel(path: Path, name: str, unit: str) -> Channel:
    if unit in TESLA:
        return Channel(name, "meg")
    if re.fullmatch(r"[XYZ]\d+", name, re.IGNORECASE):
        raise InputError(
            f'{path}: Y_Unit_Label gives "{unit}" for {name}. It should be such as pT.'
        )
    if unit == "1|0" or re.fullmatch(r"(T|DI?)\d+", name, re.IGNORECASE):
        return Channel(name, "trigger", threshold=0.5)
    return Channel(name, "other")
