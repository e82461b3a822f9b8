"""`opmctl inspect` and `opmctl export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from opmctl.cli import options
from opmctl.cli.output import print_json, printable, progress_bar, some_of
from opmctl.errors import OpmctlError


def inspect(
    path: options.RecordingPath,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
    as_json: options.AsJson = False,
) -> None:
    """Say what a recording holds, and verify its checksum."""
    from opmctl.analysis import inspection

    facts = inspection.inspect(options.open_path(path, position_units, precision))
    if as_json:
        print_json(facts)
    else:
        lost = sum(gap["n_samples"] for gap in facts["gaps"])
        for heading, text in {
            "Length": "{duration_s:.3f} s: {n_samples} samples at {sfreq:.7g} Hz".format(**facts),
            "Channels": "{meg} scalp, {ref} reference, {trigger} trigger, {other} other".format(
                **facts["channels"]
            ),
            "Placed": f"{facts['placed']} scalp channels",
            "Bad": some_of(facts["bad"]),
            "Gaps": f"{len(facts['gaps'])}, of {lost} samples in all" if lost else "none",
            "Marks": some_of([repr(mark["text"]) for mark in facts["marks"]]),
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
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
) -> None:
    """Write a recording as FIF, or into a BIDS dataset, and print the file's path."""
    from opmctl.analysis.export import export_bids, export_fif
    from opmctl.recording.readers.own import label_of

    recording = options.open_path(path, position_units, precision)
    typed = {key: text for key, text in (("participant", participant), ("task", task)) if text}
    with progress_bar("Exporting", recording.n_samples) as progress:
        if to == "fif":
            written = export_fif(recording, out, progress)
        else:
            written = export_bids(
                recording, out, label_of(recording).model_copy(update=typed), progress
            )
    print(written)
