"""Results go to standard output; progress and logs go to standard error."""

import contextlib
import io
import json
import logging
import math
import sys
import time
from collections.abc import Callable, Iterator

from opmctl.aliases import Json
from opmctl.cli.terminal_log import TerminalLog

_PROGRESS_EVERY_S = 2.0


def start_logging() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    handler = TerminalLog(sys.stderr)
    logger = logging.getLogger("opmctl")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logging.lastResort = handler  # or a library's warning would be written by whoever met it


def at_keyboard() -> bool:
    """Windows calls NUL a terminal too, but Python opens only a true console as no plain file."""
    if sys.stdin is None or not sys.stdin.isatty():
        return False
    return sys.platform != "win32" or not isinstance(getattr(sys.stdin.buffer, "raw", 0), io.FileIO)


def printable(text: str) -> str:
    """Text from a file or a user, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_json(result: Json) -> None:
    print(json.dumps(result, indent=2))


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that is told how many are done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_terminal:
        yield _progress_lines(title, total)
        return
    with Progress(console=console, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=max(total, 1))
        yield lambda done: bar.update(task, completed=done)


def _progress_lines(title: str, total: int) -> Callable[[int], None]:
    """For a log file, where a bar would show only once it was full."""
    due = time.monotonic() + _PROGRESS_EVERY_S

    def tell(done: int) -> None:
        nonlocal due
        if due < math.inf and (time.monotonic() > due or done == total):
            due = math.inf if done == total else time.monotonic() + _PROGRESS_EVERY_S
            print(f"{title}: {done / max(total, 1):.0%}", file=sys.stderr, flush=True)

    return tell
