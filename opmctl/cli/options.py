"""Options that several commands share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from opmctl.recording.base import Recording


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
    path: Path, units: Unit | None, precision: Literal["single", "double"] | None
) -> "Recording":
    from opmctl.recording.base import ReadOptions
    from opmctl.recording.opening import open_recording

    return open_recording(path, ReadOptions(units, precision))
