"""Whether the data folder can take a recording."""

from pathlib import Path

from opmctl.commissioning.findings import Finding
from opmctl.recording.disk import nearest_existing, seconds_left
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import inputs
from opmctl.textfiles.writing import scratch_folder


def check_disk(rig: Rig, folder: Path) -> Finding:
    folder = folder.expanduser().resolve()
    try:
        with scratch_folder(nearest_existing(folder), ".doctor-") as trial:  # as a recording does
            (trial / "trial").touch()
        if not (rig.sensors and rig.daq.rate_Hz):
            return Finding("disk", "ok", f"{folder} can be written.")
        hours = seconds_left(folder, len(inputs(rig)) + len(rig.coils), rig.daq.rate_Hz) / 3600
    except OSError as error:
        return Finding(
            "disk", "fail", f"Cannot write in {folder}: {error.strerror}. Use --data-dir."
        )
    room = f"{folder} has room for {hours:.1f} hours."
    if hours < 2:
        return Finding("disk", "fail" if hours < 0.25 else "warn", f"{room} Free some space.")
    return Finding("disk", "ok", room)
