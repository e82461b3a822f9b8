"""`opmctl console`, and showing a daemon that this process runs."""

import contextlib
import logging
import os
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opmctl.cli import options
from opmctl.console.availability import has_display, why_no_window
from opmctl.errors import OpmctlError
from opmctl.stream.client import Client
from opmctl.stream.protocol import DEFAULT_PORT, LOOPBACK

if TYPE_CHECKING:
    from opmctl.daemon.server import Daemon


def console(
    port: options.Port = DEFAULT_PORT,
    host: options.Host = LOOPBACK,
    key: options.Key = None,
    screenshot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Save a picture of the window, and leave.")
    ] = None,
    after: Annotated[
        float, typer.Option(metavar="S", min=0, max=86_400, help="When to take the screenshot.")
    ] = 3.0,
) -> None:
    """The operator console. Closing it changes nothing in the daemon."""
    connect = partial(Client, port, host, key=key)
    if screenshot and not has_display():
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    if problem := why_no_window():
        if screenshot:
            raise OpmctlError(problem)
        from opmctl.cli.terminal_view import watch

        print(f"{problem} Showing the terminal view.", file=sys.stderr)
        return watch(connect(5.0), port)
    from opmctl.console.app import run_console

    run_console(connect, f"{host}:{port}", screenshot, after, key)


def run_with_view(daemon: "Daemon", port: int, window: bool) -> None:
    """Until either the daemon or its view ends."""
    from opmctl.daemon.running import run_until_stopped

    logging.getLogger("opmctl").setLevel(logging.ERROR)  # the view shows all that the log would
    command = [sys.executable, "-m", "opmctl", "console", "--port", str(port)]
    child = subprocess.Popen(command) if window else None

    def view() -> None:
        try:
            child.wait() if child else _watch_with_averages(port)
        except (OpmctlError, BrokenPipeError):
            pass  # if the daemon has failed, it says so itself
        finally:
            daemon.stop()

    viewer = threading.Thread(target=view, name="view", daemon=True)
    viewer.start()
    try:
        run_until_stopped(daemon)
    finally:
        if child:
            child.terminate()
        viewer.join(timeout=5)


def _watch_with_averages(port: int) -> None:
    from opmctl.cli.terminal_view import watch
    from opmctl.console.averager import Averager
    from opmctl.console.link import Link

    def findings() -> list[str]:
        evoked = ((name, response.evoked) for name, response in averager.results.items())
        return [f"{name}, {each.kept} trials. {each.words}" for name, each in evoked if each.kept]

    link = Link(partial(Client, port, LOOPBACK))
    with contextlib.closing(link), contextlib.closing(Averager(link)) as averager:
        watch(Client(port), port, findings)
