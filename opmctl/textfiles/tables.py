"""Tables of text with named columns, however a spreadsheet has saved them."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from opmctl.errors import InputError
from opmctl.textfiles.text import read_text

SEPARATORS = "\t;,|"
MAX_TITLE_LINES = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    place: str  # the file and line, for messages
    headings: list[str]  # in lower case
    cells: list[str]

    def __getitem__(self, column: str) -> str:
        pairs = zip(self.headings, self.cells, strict=False)
        return next((cell for heading, cell in pairs if heading == column.casefold()), "")

    def number(self, column: str) -> float:
        return parse_number(self[column], f"{self.place}: {column}")


def parse_number(text: str, what: str) -> float:
    """With a decimal point or a decimal comma."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(plain) and math.isfinite(value := float(plain.replace(",", "."))):
        return value
    raise InputError(f'{what} is "{text[:40]}". It must be a number.')


def table_text(rows: Iterable[Sequence[str]]) -> str:
    return "".join("\t".join(row) + "\n" for row in rows)


def escaped(text: str) -> str:
    """For a cell, with %XX for whatever would break the table or run as a formula."""
    safe = "".join(
        c if c.isprintable() and c not in '%"&' else quote(c, errors="replace") for c in text
    )
    risky = safe[:1] in tuple("=+-@") or safe == "n/a"
    return f"%{ord(safe[0]):02X}{safe[1:]}" if risky else safe


def split_cells(line: str, separator: str) -> list[str]:
    line = line.rstrip("\n")
    try:
        quoted = '"' in line and next(
            csv.reader([line], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        quoted = False
    return [cell.strip() for cell in quoted or line.split(separator)]


def read_table(path: Path, columns: Sequence[str]) -> list[Row]:
    """The rows under the first line that names all of `columns`. Blank rows are left out."""
    lines = read_text(path).split("\n")
    wanted = {column.casefold() for column in columns}
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        for separator in SEPARATORS:
            headings = [cell.casefold() for cell in split_cells(line, separator)]
            if wanted <= set(headings):
                for column in columns:
                    if headings.count(column.casefold()) > 1:
                        raise InputError(f"{path}: has two columns {column}. Remove one.")
                return _rows(path, lines, index + 1, separator, headings)
    raise InputError(
        f"{path}: no heading line names the columns {', '.join(columns)}. "
        "Add one, with tabs, commas or semicolons between the names. Spaces will not do."
    )


def _rows(
    path: Path, lines: list[str], first: int, separator: str, headings: list[str]
) -> list[Row]:
    rows = []
    for number, line in enumerate(lines[first:], start=first + 1):
        cells = split_cells(line, separator)
        if not any(cells) or [cell.casefold() for cell in cells] == headings:
            continue
        place = f"{path}, line {number}"
        if any(cells[len(headings) :]):
            raise InputError(
                f"{place}: has {len(cells)} cells under {len(headings)} headings. "
                "With decimal commas, put tabs or semicolons between the columns."
            )
        rows.append(Row(place, headings, cells))
    return rows
