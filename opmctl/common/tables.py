"""Tables of text with named columns, however a spreadsheet has saved them."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from opmctl.common.errors import InputError
from opmctl.common.text import read_text

_SEPARATORS = "\t;,|"
_MAX_TITLE_LINES = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    place: str  # the file and line, for messages
    cells: dict[str, str]  # by lower-case heading

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column.casefold(), "")

    def number(self, column: str) -> float:
        text = self[column].replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
            return value
        raise InputError(f'{self.place}: {column} is "{self[column]}". It must be a number.')


def read_table(path: Path, columns: Sequence[str]) -> list[Row]:
    """The rows under the first line that names all of `columns`. Blank rows are left out."""
    lines = read_text(path).split("\n")
    wanted = {column.casefold() for column in columns}
    try:
        for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
            for separator in _SEPARATORS:
                headings = [cell.casefold() for cell in _split(line, separator)]
                if wanted <= set(headings):
                    for column in columns:
                        if headings.count(column.casefold()) > 1:
                            raise InputError(f"{path}: has two columns {column}. Remove one.")
                    return _rows(path, lines, index + 1, separator, headings)
    except csv.Error as error:
        raise InputError(f"{path}: is not a table: {error}.") from None
    raise InputError(
        f"{path}: no heading line names the columns {', '.join(columns)}. "
        "Add one, with tabs, commas or semicolons between the names."
    )


def _rows(
    path: Path, lines: list[str], first: int, separator: str, headings: list[str]
) -> list[Row]:
    rows = []
    for number, line in enumerate(lines[first:], start=first + 1):
        cells = _split(line, separator)
        if not any(cells) or [cell.casefold() for cell in cells] == headings:
            continue
        place = f"{path}, line {number}"
        if any(cells[len(headings) :]):
            raise InputError(
                f"{place}: has {len(cells)} cells under {len(headings)} headings. "
                "With decimal commas, put tabs or semicolons between the columns."
            )
        rows.append(Row(place, dict(zip(headings, cells, strict=False))))
    return rows


def _split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]
