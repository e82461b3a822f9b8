"""Options that several commands share."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from opmctl.recording.base import Opened

log = logging.getLogger(__name__)


def finite(number: float | None) -> float | None:
    if number is not None and not (math.isfinite(number) and number >= 0):
        raise typer.BadParameter("give a number, 0 or more.")
    return number


Port = Annotated[
    int, typer.Option(min=1, max=65534, help="The command port. The stream is on the next one.")
]
RigName = Annotated[
    str, typer.Option("--rig", metavar="RIG", help="A shipped rig's name, or a rig file.")
]
Seed = Annotated[int, typer.Option(min=0, help="Draws the simulated room's imperfections.")]
Duration = Annotated[
    float | None, typer.Option(metavar="S", callback=finite, help="How many seconds to run for.")
]
At = Annotated[
    Literal["references", "head"] | None,
    typer.Option(help="Where the field is nulled. By default, as the rig file says."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Put one new recording under this folder.")
]
CalibrationFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Reuse the calibration in this file, or store one there."),
]
Participant = Annotated[str, typer.Option(help="Who is recorded. Goes into the file names.")]
Task = Annotated[str, typer.Option(help="What they do. Goes into the file names.")]
Session = Annotated[str, typer.Option(help="Which visit this is. Goes into the file names.")]
EmptyRoom = Annotated[bool, typer.Option("--empty-room", help="Nobody is in the helmet.")]
Run = Annotated[int, typer.Option(min=1, max=9999, help="Which run of the task this is.")]
Sim = Annotated[
    str | None,
    typer.Option(metavar="SCENARIO", help="Simulate this scenario in place of the hardware."),
]
DataDir = Annotated[Path, typer.Option(metavar="DIR", help="Where recordings go.")]
Unit = Literal["m", "cm", "mm"]
RecordingPath = Annotated[Path, typer.Argument(help="A recording's folder or its main file.")]
PositionUnits = Annotated[Unit | None, typer.Option(help="Where the file leaves them unclear.")]
Precision = Annotated[
    Literal["single", "double"] | None, typer.Option(help="Of a UCL/FIL file, where it is unclear.")
]
Helmet = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table of the channels' positions.")
]
Landmarks = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Landmarks, a head shape or a transform. May be repeated."),
]
MotionFile = Annotated[Path | None, typer.Option(metavar="CSV", help="A Motive export.")]
RigidBody = Annotated[str | None, typer.Option(help="Which one, if the export has several.")]
SyncTrigger = Annotated[
    str | None,
    typer.Option(metavar="CHANNEL", help="The trigger that rises as the capture starts."),
]
Host = Annotated[str, typer.Option(help="The daemon's machine.")]
Key = Annotated[Path | None, typer.Option(metavar="FILE", help="From opmctl keys add.")]
MotionUnits = Annotated[Unit | None, typer.Option(help="If the export does not state them.")]


def open_path(
    path: Path,
    units: Unit | None,
    precision: Literal["single", "double"] | None,
    helmet: Path | None,
    landmarks: list[Path] | None = None,
) -> "Opened":
    from opmctl.recording.base import ReadOptions
    from opmctl.recording.opening import open_recording

    return open_recording(path, ReadOptions(units, precision, helmet, tuple(landmarks or ())))


def warn_if_idle(needed: str, given: bool, **dependents: object) -> None:
    """Of options that mean something only with the one that is `needed`."""
    for name, value in dependents.items():
        if value and not given:
            log.warning("--%s has no effect without %s.", name.replace("_", "-"), needed)
