"""`_poses.tsv`: where the helmet was. It is appended to, so its last line may be cut off."""

import logging
import math
from collections.abc import Iterable
from pathlib import Path

from opmctl.messages.poses import Pose
from opmctl.textfiles.text import read_text

log = logging.getLogger(__name__)

ENDING = "poses.tsv"
HEADING = b"sample\tx_m\ty_m\tz_m\tqx\tqy\tqz\tqw\n"


def pose_lines(poses: Iterable[Pose], first_sample: int) -> bytes:
    rows = (
        [str(pose.sample - first_sample), *(f"{x:.6f}" for x in (*pose.position, *pose.quaternion))]
        for pose in poses
        if pose.sample >= first_sample
    )
    return "".join("\t".join(row) + "\n" for row in rows).encode()


def read_poses(path: Path) -> list[Pose]:
    if not (path.exists() and path.stat().st_size):
        return []
    poses, skipped = list[Pose](), 0
    for line in filter(str.strip, read_text(path).splitlines()[1:]):
        try:
            sample, x, y, z, qx, qy, qz, qw = map(float, line.replace(",", ".").split())
            whole = math.isfinite(x + y + z) and abs(math.hypot(qx, qy, qz, qw) - 1) < 0.01
            if not whole or not (poses[-1].sample if poses else -1) < sample < 2**53:
                raise ValueError(line)
            poses.append(Pose(int(sample), (x, y, z), (qx, qy, qz, qw)))
        except ValueError:
            skipped += 1
    if skipped:
        log.warning("%s: %d of its lines are not whole poses, and are left out.", path, skipped)
    return poses
