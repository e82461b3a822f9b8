"""`opmctl clean`, `opmctl report` and `opmctl lsl`."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from opmctl.cli import options
from opmctl.cli.output import print_json, progress_bar
from opmctl.errors import InputError
from opmctl.stream.protocol import DEFAULT_PORT, LOOPBACK


def clean(
    path: options.RecordingPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Put the copy under this folder.")],
    hfc: Annotated[
        int | None, typer.Option(metavar="ORDER", min=1, max=3, help="Field correction.")
    ] = None,
    references: Annotated[bool, typer.Option("--references", help="Regress them out.")] = False,
    motion: options.MotionFile = None,
    poses: Annotated[
        bool, typer.Option("--poses", help="Regress out the head's motion, as it was recorded.")
    ] = False,
    line: Annotated[
        list[float] | None, typer.Option(metavar="HZ", help="With its harmonics. May be repeated.")
    ] = None,
    gradiometers: Annotated[
        bool, typer.Option("--gradiometers", help="Add the rig's pairs.")
    ] = False,
    linearise: Annotated[
        bool, typer.Option("--linearise", help="Undo the sensors' curve.")
    ] = False,
    rig_name: Annotated[
        str | None, typer.Option("--rig", metavar="RIG", help="For the pairs; by default, its own.")
    ] = None,
    sync_trigger: options.SyncTrigger = None,
    rigid_body: options.RigidBody = None,
    motion_units: options.MotionUnits = None,
    helmet: options.Helmet = None,
    landmarks: options.Landmarks = None,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
) -> None:
    """Write a cleaned copy of a recording, with only the steps asked for, and print its folder."""
    from opmctl.analysis import clean as cleaning
    from opmctl.analysis.as_recorded import as_recorded
    from opmctl.analysis.fieldmap import start_of_motion
    from opmctl.analysis.head_motion import recorded_motion
    from opmctl.recording.readers.motive import read_motive
    from opmctl.rig.load import load_rig

    recording, pairs = options.open_path(path, position_units, precision, helmet, landmarks), []
    options.warn_if_idle("--gradiometers", gradiometers, rig=rig_name)
    options.warn_if_idle(
        "--motion",
        bool(motion),
        sync_trigger=sync_trigger,
        rigid_body=rigid_body,
        motion_units=motion_units,
    )
    if gradiometers:
        rig = load_rig(rig_name) if rig_name else as_recorded(recording)[0]
        if not rig or not (pairs := rig.gradiometers):
            raise InputError(
                "No [[gradiometers]] are named. Give a rig file that has them, with --rig."
            )
    take = read_motive(motion, rigid_body, motion_units) if motion else None
    start = start_of_motion(recording, take, sync_trigger) if take else 0.0
    if poses:
        if motion:
            raise InputError("Give either --poses or --motion, not both.")
        take = recorded_motion(recording)
    recipe = cleaning.Recipe(linearise, references, take, start, hfc or 0, line or (), pairs)
    with progress_bar("Cleaning", recording.n_samples) as progress:
        folder = cleaning.clean(recording, recipe, out, progress)
    print(folder)


def report(
    path: options.RecordingPath,
    out: Annotated[
        Path | None, typer.Option(metavar="HTML|DIR", help="By default, beside the recording.")
    ] = None,
    helmet: options.Helmet = None,
    landmarks: options.Landmarks = None,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
    reuse: Annotated[
        bool, typer.Option("--reuse", help="If a page there says the same, write none.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Write one HTML page on a scan, with a plain verdict, and print its path."""
    from opmctl.analysis.report import make_report
    from opmctl.commissioning.new_rig import write_new
    from opmctl.recording.readers.own import OwnRecording

    recording = options.open_path(path, position_units, precision, helmet, landmarks)
    with progress_bar("Reading", recording.n_samples) as progress:
        page, verdict = make_report(recording, progress)
    if out is None or out.suffix.casefold() not in (".html", ".htm"):
        folder = out or (recording.files.folder if isinstance(recording, OwnRecording) else Path())
        names = (folder / f"report{f'-{n}' if n > 1 else ''}.html" for n in itertools.count(1))
        out = next(name for name in names if not name.exists() or (reuse and _holds(name, page)))
    if not (reuse and _holds(out, page)):
        write_new({out: page})
    if as_json:
        print_json(
            {
                "path": str(out),
                "verdict": verdict.word,
                "reasons": verdict.serious + verdict.doubts,
                "responses": verdict.responses,
            }
        )
    else:
        print(out)


def _holds(path: Path, text: str) -> bool:
    try:
        return path.read_text(encoding="utf-8") == text
    except (OSError, UnicodeError):
        return False


def lsl(
    name: Annotated[str, typer.Option(help="Of the stream. Markers are NAME-markers.")] = "opmctl",
    network: Annotated[bool, typer.Option("--network", help="Let other machines find it.")] = False,
    port: options.Port = DEFAULT_PORT,
) -> None:
    """Pass a daemon's samples and markers on to Lab Streaming Layer, until it stops."""
    from opmctl.stream.client import Client
    from opmctl.stream.lsl import bridge

    with Client(port, LOOPBACK, timeout=30) as client:
        bridge(client, name, network)
