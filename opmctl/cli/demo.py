"""`opmctl demo`."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from opmctl.cli import options
from opmctl.cli.console import run_with_view
from opmctl.console.availability import has_display
from opmctl.stream.protocol import DEFAULT_PORT

if TYPE_CHECKING:
    from opmctl.daemon.server import Daemon
    from opmctl.loop.source import Source

_QUIET_NT = 0.1
_PORTS_TO_TRY = range(DEFAULT_PORT, DEFAULT_PORT + 100, 2)


def demo(
    headless: Annotated[
        bool, typer.Option("--headless", help="Use the terminal view, even with a display.")
    ] = False,
    duration: options.Duration = None,
    seed: options.Seed = 0,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65534, help=f"By default {DEFAULT_PORT}, or the next free one."),
    ] = None,
) -> None:
    """Watch a simulated room being nulled, and a brain respond to tones. Needs no hardware."""
    from opmctl.devices.plug_ins import load_runnable_rig
    from opmctl.loop.assemble import live_loop

    window = not headless and (has_display() or "QT_QPA_PLATFORM" in os.environ)
    with live_loop(load_runnable_rig("helmet50"), "listening", seed) as loop:
        loop.controller.set_gains({"quiet_nT": _QUIET_NT})
        loop.controller.start("track")
        daemon, port = _on_free_port(loop, duration, port)
        run_with_view(daemon, port, window)


def _on_free_port(
    source: "Source", duration: float | None, port: int | None
) -> "tuple[Daemon, int]":
    from opmctl.daemon.server import Daemon, Options
    from opmctl.stream.sockets import PortInUse

    candidates = [port] if port else list(_PORTS_TO_TRY)
    while True:
        port = candidates.pop(0)
        try:
            return Daemon(source, Options(port, duration=duration, wait_for_client=10)), port
        except PortInUse:
            if not candidates:
                raise
