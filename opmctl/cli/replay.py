"""`opmctl replay`."""

import logging
import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from opmctl.cli import options
from opmctl.cli.console import run_with_view
from opmctl.cli.output import print_json
from opmctl.common.errors import InputError
from opmctl.console.availability import has_display
from opmctl.stream.protocol import DEFAULT_PORT

log = logging.getLogger(__name__)

_LEAD_IN_S = 0.3  # lets a client that is already waiting connect before the first block


def replay(
    path: Annotated[Path, typer.Argument(help="A recording's folder or its main file.")],
    speed: Annotated[str, typer.Option(metavar="X|max", help="Times real time.")] = "1",
    wait: Annotated[
        bool, typer.Option("--wait", help="Start only once a client has connected.")
    ] = False,
    start: Annotated[float, typer.Option(metavar="S", help="Begin this far in.")] = 0.0,
    loop: Annotated[bool, typer.Option("--loop", help="Go round until it is stopped.")] = False,
    paused: Annotated[bool, typer.Option("--paused", help="Begin halted.")] = False,
    headless: Annotated[bool, typer.Option("--headless", help="Do not open the console.")] = False,
    out: options.Out = None,
    port: options.Port = DEFAULT_PORT,
    as_json: options.AsJson = False,
) -> None:
    """Play one of our recordings, or a Cerca .cMEG file, through the daemon."""
    from opmctl.daemon.playback import Playback
    from opmctl.daemon.running import run_until_stopped
    from opmctl.daemon.server import Daemon, Options
    from opmctl.recording.manifest import Label
    from opmctl.recording.opening import open_recording

    factor = _parse_speed(speed)
    recording = open_recording(path)
    layout = recording.layout
    window = has_display() and factor is not None and not (headless or out or as_json)
    source = Playback(recording, path.name, factor)
    source.looping, source.paused = loop, paused
    source.stays_at_end = window and sys.stdin.isatty()  # a script expects it to end
    if start:
        source.seek(start)
    settings = Options(
        port,
        out or Path("recordings"),
        Label(task="replay") if out else None,
        wait_for_client=math.inf if wait or window else _LEAD_IN_S,
    )
    daemon = Daemon(source, settings)
    log.info(
        "Playing %.1f s of %d channels at %.7g Hz, on port %d%s.",
        recording.n_samples / layout.sfreq,
        len(layout.channels),
        layout.sfreq,
        port,
        ", once a client connects" if wait else "",
    )
    run_with_view(daemon, port, window) if window else run_until_stopped(daemon)
    if as_json:
        played = {key: daemon.status()[key] for key in ("sfreq", "samples", "lost_samples")}
        copy = daemon.desk.last_path
        print_json({**played, "recording": str(copy) if copy else None})


def _parse_speed(speed: str) -> float | None:
    if speed.casefold() == "max":
        return None
    try:
        factor = float(speed)
    except ValueError:
        factor = math.nan
    if not 0.001 <= factor < math.inf:
        raise InputError(f'--speed is "{speed}". Give a number above 0, such as 0.5 or 2, or max.')
    return factor
