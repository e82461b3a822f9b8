"""`_poses.tsv`: where the helmet was. It is appended to, so its last line may be cut off."""

import contextlib
import logging
import math
from collections.abc import Iterable
from pathlib import Path

from opmctl.errors import InputError
from opmctl.messages.poses import Pose
from opmctl.textfiles.tables import read_table, table_text

log = logging.getLogger(__name__)

ENDING = "poses.tsv"
_COLUMNS = "sample", "x_m", "y_m", "z_m", "qx", "qy", "qz", "qw"
HEADING = table_text([_COLUMNS]).encode()


def pose_lines(poses: Iterable[Pose], first_sample: int) -> bytes:
    rows = (
        [str(pose.sample - first_sample), *(f"{x:.6f}" for x in (*pose.position, *pose.quaternion))]
        for pose in poses
        if pose.sample >= first_sample
    )
    return table_text(rows).encode()


def read_poses(path: Path) -> list[Pose]:
    """Damage here must not keep the samples from being read."""
    try:
        rows = read_table(path, _COLUMNS) if path.exists() else []
    except InputError as error:
        log.warning("%s The poses are left out.", error)
        return []
    poses = list[Pose]()
    for row in rows:
        with contextlib.suppress(InputError):
            sample, x, y, z, qx, qy, qz, qw = map(row.number, _COLUMNS)
            whole = abs(math.hypot(qx, qy, qz, qw) - 1) < 1e-4
            if whole and (poses[-1].sample if poses else -1) < sample < 2**53:
                poses.append(Pose(int(sample), (x, y, z), (qx, qy, qz, qw)))
    if skipped := len(rows) - len(poses):
        log.warning("%s: %d of its lines are not whole poses, and are left out.", path, skipped)
    return poses
