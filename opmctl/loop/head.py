"""Polls the head tracker. No fault of the tracker's may end the samples."""

from opmctl.devices.base import HeadTracker
from opmctl.errors import DeviceError
from opmctl.messages.journal import Journal
from opmctl.messages.poses import Pose
from opmctl.messages.status import AlarmName, Head
from opmctl.nulling.following.pose import TrustedPose


class HeadPose:
    def __init__(self, tracker: HeadTracker | None, trusted: TrustedPose, journal: Journal) -> None:
        self._tracker, self._trusted, self._journal = tracker, trusted, journal

    def update(self, sample: int) -> list[Pose]:
        """Returns the new poses that can be believed."""
        if self._tracker is None:
            return []
        try:
            poses = self._tracker.poll(sample)
        except DeviceError as error:
            self._journal.alarm(AlarmName.TRACKER, str(error))
            poses = []
        if believed := self._trusted.observe(poses, sample):
            self._journal.clear(AlarmName.TRACKER)
        return believed

    def status(self, clock_stopped: bool) -> Head | None:
        if (pose := self._trusted.latest) is None:
            return None if self._tracker is None else Head(None, None, tracked=False)
        return Head.of(pose, self._trusted.fresh and not clock_stopped)
