"""What a BIDS dataset already holds: whose its names are, and which empty rooms it has."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import unquote

from opmctl.aliases import Json
from opmctl.errors import InputError
from opmctl.recording.labels import EMPTY_ROOM, UNNAMED, name_for
from opmctl.textfiles.settings import read_json
from opmctl.textfiles.tables import escaped, table_text
from opmctl.textfiles.text import read_text
from opmctl.textfiles.writing import write_json, write_whole

log = logging.getLogger(__name__)

_TYPED = "typed_label"
_SAME_DAY = timedelta(hours=24)
Rows = list[dict[str, str]]


def read_rows(path: Path) -> Rows:
    lines = (
        [line.split("\t") for line in read_text(path).split("\n") if line.strip()]
        if path.exists()
        else []
    )
    return [dict(zip(lines[0], cells, strict=False)) for cells in lines[1:]]


def write_rows(path: Path, rows: Rows) -> None:
    headings = list(dict.fromkeys(key for row in rows for key in row))
    write_whole(
        path, table_text([headings, *([row.get(h, "n/a") for h in headings] for row in rows)])
    )


def update_json(path: Path, changes: Json) -> None:
    """A value of None removes its key."""
    content = {**(read_json(path) if path.exists() else {}), **changes}
    write_json(path, {key: value for key, value in content.items() if value is not None})


class Register:
    """A table of participants or of sessions, which keeps what was typed for each."""

    def __init__(self, table: Path, entity: str, column: str) -> None:
        self._table, self._entity, self._column = table, entity, column
        self._rows = read_rows(table)
        if any(column not in row for row in self._rows):
            raise InputError(f"{table}: has no column {column}. Is it a BIDS dataset?")

    def name_for(self, typed: str) -> str:
        """The name that it had before, or one that is nobody else's."""
        for row in self._rows:
            if typed and row.get(_TYPED) == escaped(typed):
                return row[self._column].removeprefix(f"{self._entity}-")
        name = name_for(typed, self._owners, ascii_only=True)
        if name not in (typed, UNNAMED):
            log.warning(
                '"%s" is %s-%s in this dataset. %s keeps both.',
                typed,
                self._entity,
                name,
                self._table.name,
            )
        return name

    def note(self, name: str, typed: str) -> None:
        rows, own = read_rows(self._table), f"{self._entity}-{name}"
        before = {row[self._column]: row for row in self._rows}
        rows = [{**row, **before.get(row[self._column], {})} for row in rows]  # as people left them
        if all(row[self._column] != own for row in rows):
            rows.append({self._column: own})
        for row in rows:
            if row[self._column] == own and typed:
                row[_TYPED] = escaped(typed)
        write_rows(self._table, rows)
        if typed:
            words = "The label as it was typed, with %XX for what a table cannot hold."
            update_json(self._table.with_suffix(".json"), {_TYPED: {"Description": words}})

    def _owners(self, name: str) -> set[str]:
        wanted, folder = f"{self._entity}-{name}".lower(), self._table.parent
        listed = {row[self._column]: row.get(_TYPED, "n/a") for row in self._rows}
        found = (
            dict.fromkeys((p.name for p in folder.glob(f"{self._entity}-*") if p.is_dir()), "n/a")
            | listed
        )
        return {
            own.partition("-")[2] if typed == "n/a" else unquote(typed)
            for own, typed in found.items()
            if own.lower() == wanted
        }


def task_owners(root: Path, name: str) -> set[str]:
    sidecars = (
        p for p in root.glob("sub-*/**/*_meg.json") if f"_task-{name}_".lower() in p.name.lower()
    )
    return {
        str(read_json(path).get("TaskName", name))
        for _, path in zip(range(3), sidecars, strict=False)
    }


def link_empty_rooms(root: Path, new: Path) -> None:
    """Give runs the empty room that is nearest in time, within a day, unless they name one."""
    runs = dict(_runs(root))
    rooms = {
        path: time for path, time in runs.items() if path.name.startswith(f"sub-{EMPTY_ROOM}_")
    }
    for path in [p for p in runs if p not in rooms] if new in rooms else [new] * (new in runs):
        near = [room for room in rooms if abs(rooms[room] - runs[path]) < _SAME_DAY]
        if not near or not (sidecar := _sidecar(path)).exists():
            continue
        nearest = min(near, key=lambda room: abs(rooms[room] - runs[path]))
        if "AssociatedEmptyRoom" not in read_json(sidecar):
            update_json(sidecar, {"AssociatedEmptyRoom": nearest.relative_to(root).as_posix()})
            log.info("The empty room of %s is %s.", path.name, nearest.name)


def _runs(root: Path) -> Iterator[tuple[Path, datetime]]:
    for table in sorted([*root.glob("sub-*/*_scans.tsv"), *root.glob("sub-*/ses-*/*_scans.tsv")]):
        for row in read_rows(table):
            name = row.get("filename", "")
            if not name.endswith("_meg.fif") or ("_split-" in name and "_split-01_" not in name):
                continue
            try:
                time = datetime.fromisoformat(row.get("acq_time", ""))
            except ValueError:
                continue
            yield table.parent / name, time.replace(tzinfo=time.tzinfo or UTC)


def _sidecar(data: Path) -> Path:
    return data.with_name(data.name.replace("_split-01", "")).with_suffix(".json")
