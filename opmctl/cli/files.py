"""`opmctl inspect` and `opmctl export`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from opmctl.cli import options
from opmctl.cli.output import print_json, printable, progress_bar
from opmctl.errors import OpmctlError, some_of

log = logging.getLogger(__name__)


def inspect(
    path: options.RecordingPath,
    helmet: options.Helmet = None,
    landmarks: options.Landmarks = None,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
    as_json: options.AsJson = False,
) -> None:
    """Say what a recording holds, and verify its checksum."""
    from opmctl.analysis import inspection

    facts = inspection.inspect(
        options.open_path(path, position_units, precision, helmet, landmarks)
    )
    if as_json:
        print_json(facts)
    else:
        lost = sum(gap["n_samples"] for gap in facts["gaps"])
        for heading, text in {
            "Length": "{duration_s:.3f} s: {n_samples} samples at {sfreq:.7g} Hz".format(**facts),
            "Channels": "{meg} scalp, {ref} reference, {trigger} trigger, {other} other".format(
                **facts["channels"]
            ),
            "Started": facts["started_utc"] or "not known",
            "Mains": f"{facts['mains_Hz']:g} Hz" if facts["mains_Hz"] else "not known",
            "Landmarks": some_of(facts["landmarks"]),
            "Placed": f"{facts['placed']} scalp channels",
            "Bad": some_of(facts["bad"]),
            "Gaps": f"{len(facts['gaps'])}, of {lost} samples in all" if lost else "none",
            "Marks": some_of([repr(mark["text"]) for mark in facts["marks"]]),
            "Poses": str(facts["n_poses"] or "none"),
            "Cleaning": some_of([step["step"] for step in facts["cleaning"]]),
            "Checksum": facts["checksum"] or "none",
        }.items():
            print(f"{heading:<10} {printable(text)}")
    if facts["checksum"] == "mismatch":
        raise OpmctlError(
            f"{path}: the samples have changed since it was closed. Use another copy."
        )


def export(
    path: options.RecordingPath,
    to: Annotated[Literal["fif", "bids"], typer.Option(help="The format.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder, or a BIDS dataset's root.")],
    participant: options.Participant = "",
    task: options.Task = "",
    session: options.Session = "",
    run: Annotated[int | None, typer.Option(min=1, max=9999, help="By default, its own.")] = None,
    empty_room: options.EmptyRoom = False,
    mains: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            min=10,
            max=400,
            callback=options.finite,
            help="If the recording does not say.",
        ),
    ] = None,
    helmet: options.Helmet = None,
    landmarks: options.Landmarks = None,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
) -> None:
    """Write a recording as FIF, or into a BIDS dataset, and print the file's path."""
    from opmctl.analysis.bids import export_bids
    from opmctl.analysis.export import export_fif
    from opmctl.recording.manifest import Label
    from opmctl.textfiles.settings import validate

    recording = options.open_path(path, position_units, precision, helmet, landmarks)
    given = {
        "participant": participant,
        "task": task,
        "session": session,
        "run": run,
        "empty_room": empty_room,
    }
    typed = {key: value for key, value in given.items() if value}
    if participant and not empty_room:
        typed["empty_room"] = False
    recording.label = validate(Label, recording.label.model_dump() | typed, "The label")
    if mains:
        if (stated := recording.layout.mains_hz) not in (None, mains):
            log.warning("The recording gives its mains as %g Hz, but --mains is obeyed.", stated)
        recording.layout = replace(recording.layout, mains_hz=mains)
    with progress_bar("Exporting", recording.n_samples) as progress:
        if to == "fif":
            written = export_fif(recording, out, progress, relabelled=bool(typed))
        else:
            written = export_bids(recording, out, progress)
    print(written)
