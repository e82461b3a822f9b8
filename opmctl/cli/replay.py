"""`opmctl replay`."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opmctl.aliases import Json
from opmctl.cli import options
from opmctl.cli.console import run_with_view
from opmctl.cli.output import at_keyboard, print_json, printable
from opmctl.console.availability import has_display
from opmctl.errors import InputError
from opmctl.stream.protocol import DEFAULT_PORT

if TYPE_CHECKING:
    from opmctl.recording.base import Recording
    from opmctl.simulation.closed_loop import ClosedLoop

log = logging.getLogger(__name__)

_LEAD_IN_S = 0.3  # lets a client that is already waiting connect before the first block


def replay(
    path: options.RecordingPath,
    speed: Annotated[
        str | None, typer.Option(metavar="X|max", help="Times real time: 1, or max if closed-loop.")
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Run the controller on that day's field.")
    ] = False,
    rig_name: Annotated[
        str | None,
        typer.Option("--rig", metavar="RIG", help="The settings to try; by default, its own."),
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Start once a client has connected.")
    ] = False,
    start: Annotated[float, typer.Option(metavar="S", help="Begin this far in.")] = 0.0,
    loop: Annotated[bool, typer.Option("--loop", help="Go round until it is stopped.")] = False,
    paused: Annotated[bool, typer.Option("--paused", help="Begin halted.")] = False,
    headless: Annotated[bool, typer.Option("--headless", help="Do not open the console.")] = False,
    out: options.Out = None,
    helmet: options.Helmet = None,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
    port: options.Port = DEFAULT_PORT,
    as_json: options.AsJson = False,
) -> None:
    """Play a recording through the daemon: ours, UCL/FIL, Cerca, QuSpin .lvm or FIF."""
    from opmctl.daemon.running import run_until_stopped
    from opmctl.daemon.server import Daemon, Options
    from opmctl.loop.playback import Playback

    factor = _parse_speed(speed or ("max" if closed_loop else "1"))
    if closed_loop and (start or loop or paused):
        raise InputError(
            "--closed-loop runs once from start to end: drop --start, --loop, --paused."
        )
    options.warn_if_idle("--closed-loop", closed_loop, rig=rig_name)
    recording = options.open_path(path, position_units, precision, helmet)
    window = has_display() and factor is not None and not (headless or out or as_json)
    trial = _closed_loop(recording, rig_name, path.name, factor) if closed_loop else None
    playback = Playback(recording, path.name, factor)
    playback.looping, playback.paused = loop, paused
    if start:
        playback.seek(start)
    label = recording.label if out else None
    patience = math.inf if wait or window else _LEAD_IN_S
    daemon = Daemon(
        trial or playback, Options(port, out or Path("recordings"), label, wait_for_client=patience)
    )
    if window:  # a script that listens beside the viewer, or has it wait, expects it to end
        typed = at_keyboard()
        playback.stays_at_end = lambda: typed or not (wait or daemon.listeners > 1)
    log.info(
        "Playing %.1f s at %.7g Hz, on port %d%s.",
        recording.n_samples / recording.layout.sfreq,
        recording.layout.sfreq,
        port,
        ", once a client connects" if wait else "",
    )
    if window:
        run_with_view(daemon, port, window)
    else:
        run_until_stopped(daemon)
    figures = trial.figures() if trial else {}
    if as_json:
        end = daemon.status()
        played = {"sfreq": end.sfreq, "samples": end.samples, "lost_samples": end.lost_samples}
        print_json({**played, "recording": end.last_recording, **figures})
    elif "replayed" in figures:
        _print_side_by_side(figures)


def _closed_loop(
    recording: "Recording", rig_name: str | None, name: str, speed: float | None
) -> "ClosedLoop":
    from opmctl.analysis.as_recorded import as_recorded
    from opmctl.devices.plug_ins import load_runnable_rig
    from opmctl.simulation.closed_loop import ClosedLoop

    own, calibration = as_recorded(recording)
    rig = own if own and own.coils and not rig_name else load_runnable_rig(rig_name or "wearable13")
    return ClosedLoop(recording, (own, calibration), rig, name, speed)


def _print_side_by_side(figures: Json) -> None:
    old, new = figures["original"], figures["replayed"]
    rows = [
        ("Uniform field, pT", old["uniform_field_rms_pT"], new["uniform_field_rms_pT"]),
        ("Scalp median, pT", old["scalp_rms_pT"], new["scalp_rms_pT"]),
        *(
            (f"Coil {name}, mA", old["coil_rms_mA"].get(name), value)
            for name, value in new["coil_rms_mA"].items()
        ),
    ]
    print(f"The field was recovered from {figures['recovered_from']}. The replay is simulated.")
    print(f"{'Rms about the mean':<24}{'original':>10}{'replayed':>10}")
    for heading, *values in rows:
        print(
            f"{printable(heading):<24}",
            *(f"{'-' if v is None else f'{v:.4g}':>10}" for v in values),
            sep="",
        )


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
