"""Results go to standard output; progress and logs go to standard error."""

import atexit
import contextlib
import io
import json
import logging
import logging.handlers
import queue
import sys
from collections.abc import Callable, Iterator

from opmctl.common.data import Json

_MOST_WAITING = 1000  # lines; the recording and the consoles still get what is dropped here


def start_logging() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Through a thread, because a terminal can stall: on Windows, selecting text in it is enough.
    records: queue.Queue[logging.LogRecord] = queue.Queue()
    listener = logging.handlers.QueueListener(records, logging.StreamHandler())
    listener.start()
    atexit.register(listener.stop)
    logger = logging.getLogger("opmctl")
    handler = logging.handlers.QueueHandler(records)
    handler.addFilter(lambda _: records.qsize() < _MOST_WAITING)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


def printable(text: str) -> str:
    """Text from a file or a user, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_json(result: Json) -> None:
    print(json.dumps(result, indent=2))


def some_of(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that is told how many are done."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=max(total, 1))
        yield lambda done: bar.update(task, completed=done)
