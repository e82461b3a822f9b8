"""How much longer a disk can record for."""

import shutil
from pathlib import Path

from opmctl.recording.fil import SAMPLE_TYPE

# Left free, so that a recording that fills the disk can still be closed properly.
RESERVE_BYTES = 32 * 2**20


def nearest_existing(folder: Path) -> Path:
    folder = folder.expanduser().resolve()
    return next((path for path in (folder, *folder.parents) if path.exists()), folder)


def seconds_left(folder: Path, n_channels: int, sfreq: float) -> float:
    """From our own byte rate. The folder need not exist yet."""
    free = shutil.disk_usage(nearest_existing(folder)).free - RESERVE_BYTES
    return max(free, 0) / (n_channels * SAMPLE_TYPE.itemsize * sfreq)
