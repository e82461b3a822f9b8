"""Writes that nothing waits for, and that are tried again until they succeed."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from opmctl.errors import OpmctlError

_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 1.0
_OVERDUE_S = 10.0
_LAST_TRY_S = 60.0
_LAST_RETRIES_S = 2.0


@dataclass
class _Pending:
    path: Path
    write: Callable[[], None]
    submitted: int = 1
    tried: int = 0  # the value of `submitted` when the last finished attempt began
    failure: str | None = None
    began: float = field(default_factory=time.monotonic)


class BackgroundWrites:
    """Each file has a thread while it needs one, so a file that is stuck holds up no other."""

    def __init__(self) -> None:
        self._pending: dict[tuple[Path, str], _Pending] = {}
        self._changed = threading.Condition()

    def submit(self, path: Path, write: Callable[[], None], purpose: str = "") -> None:
        """`write` takes the place of one for the same path and purpose that is still waiting."""
        key = path, purpose
        with self._changed:
            if pending := self._pending.get(key):
                pending.write = write
                pending.submitted += 1
                self._changed.notify_all()
                return
            self._pending[key] = pending = _Pending(path, write)
        # A disk that never answers must not keep the process alive.
        threading.Thread(target=self._run, args=(key, pending), name=path.name, daemon=True).start()

    @property
    def done(self) -> bool:
        return not self._pending

    def problems(self, overdue_s: float = _OVERDUE_S) -> list[str]:
        """A sentence for each write that has failed, or that has taken `overdue_s` so far."""
        now = time.monotonic()
        with self._changed:
            found = {
                pending.failure or f"Cannot write {pending.path}: the disk does not answer."
                for pending in self._pending.values()
                if pending.failure or now - pending.began >= overdue_s
            }
        return sorted(found)

    def wait_until_tried(self, timeout: float | None = None) -> None:
        """Until each write has either succeeded or failed."""
        with self._changed:
            self._changed.wait_for(
                lambda: all(p.tried == p.submitted for p in self._pending.values()), timeout
            )

    def wait_until_done(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self.done, timeout)

    def give_up(self) -> None:
        with self._changed:
            self._pending.clear()
            self._changed.notify_all()

    def _run(self, key: tuple[Path, str], pending: _Pending) -> None:
        delay = _FIRST_RETRY_S
        while True:
            with self._changed:
                if self._pending.get(key) is not pending:
                    return
                write, submitted, pending.began = pending.write, pending.submitted, time.monotonic()
            failure = _attempt(pending.path, write)
            with self._changed:
                pending.failure, pending.tried = failure, submitted
                self._changed.notify_all()
                if failure:
                    self._changed.wait_for(lambda: pending.submitted > pending.tried, delay)
                    delay = min(2 * delay, _LONGEST_RETRY_S)
                elif pending.submitted == submitted and self._pending.get(key) is pending:
                    del self._pending[key]


def finish_writes(all_writes: Sequence[BackgroundWrites]) -> list[str]:
    """Wait for a slow disk, and briefly for retries. Returns the problems that are left."""
    deadline = time.monotonic() + _LAST_TRY_S
    for writes in all_writes:
        writes.wait_until_tried(max(deadline - time.monotonic(), 0))
    deadline = time.monotonic() + _LAST_RETRIES_S
    for writes in all_writes:
        writes.wait_until_done(max(deadline - time.monotonic(), 0))
    return [problem for writes in all_writes for problem in writes.problems(overdue_s=0)]


def _attempt(path: Path, write: Callable[[], None]) -> str | None:
    try:
        write()
    except OpmctlError as error:
        return str(error)
    except Exception as error:  # noqa: BLE001 - whatever it was, the operator must hear of it
        cause = error.strerror if isinstance(error, OSError) and error.strerror else repr(error)
        return f"Cannot write {path}: {cause.rstrip('.')}."
    return None
