"""Where the head is, as far as the tracker can be believed."""

import math
from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.frames import HELMET_TO_ROOM
from opmctl.fields.rotations import angle_between, matrix_of
from opmctl.messages.events import Notice
from opmctl.messages.journal import Journal
from opmctl.messages.poses import STALE_S, Pose

# Faster than any head: what a frame may differ by, and what is added to that in a second.
_STEP, _SPEED = 0.02, 2.5  # m
_TURN, _TURN_RATE = math.radians(10), math.radians(600)
_PROBATION_S = 1.0
_LONG_GAP_S = 2.0


class TrustedPose:
    """Cameras that mistake one marker for another give a pose that jumps, and may stay wrong."""

    def __init__(self, sfreq: float, journal: Journal) -> None:
        self._sfreq, self._journal = sfreq, journal
        self.latest: Pose | None = None
        self.position: Array = np.zeros(3)
        self.rotation: Array = HELMET_TO_ROOM
        self.fresh = False
        self.breaks = 0  # after each, the pose may be of another body, or in other axes
        self.jumps = 0  # the breaks that were no mere gap
        self._doubted: list[Pose] = []  # the first since a jump, and the newest

    def observe(self, poses: Sequence[Pose], now: int) -> list[Pose]:
        """Returns those that are believed."""
        believed = [pose for pose in poses if self._believe(pose)]
        if believed:
            self.position = np.array(believed[-1].position)
            self.rotation = matrix_of(believed[-1].quaternion)
        self.fresh = self.latest is not None and now - self.latest.sample < STALE_S * self._sfreq
        return believed

    def _believe(self, pose: Pose) -> bool:
        last, doubted = self.latest, self._doubted
        if not math.isfinite(sum(pose.position)) or not 0.9 < math.hypot(*pose.quaternion) < 1.1:
            return False
        if last and pose.sample <= last.sample:
            return False
        if doubted and self._follows(doubted[-1], pose):
            doubted[1:] = [pose]
            if pose.sample - doubted[0].sample < _PROBATION_S * self._sfreq:
                return False
            self.breaks, self.jumps = self.breaks + 1, self.jumps + 1
        elif last and not self._follows(last, pose):
            if not doubted:
                self._journal.note(Notice("The tracked head jumped. Its pose is not used for now."))
            self._doubted = [pose]
            return False
        elif last and pose.sample - last.sample > _LONG_GAP_S * self._sfreq:
            self.breaks += 1
        self.latest, self._doubted = pose, []
        return True

    def _follows(self, earlier: Pose, pose: Pose) -> bool:
        seconds = (pose.sample - earlier.sample) / self._sfreq
        return (
            math.dist(earlier.position, pose.position) < _STEP + _SPEED * seconds
            and angle_between(earlier.quaternion, pose.quaternion) < _TURN + _TURN_RATE * seconds
        )
