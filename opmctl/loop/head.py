"""Where the head tracker last saw the helmet. No fault of the tracker's may end the samples."""

from opmctl.devices.base import HeadTracker, Pose
from opmctl.errors import DeviceError
from opmctl.messages.journal import Journal
from opmctl.messages.status import AlarmName, Head
from opmctl.units import MILLI

_STALE_S = 0.1


class HeadPose:
    def __init__(self, tracker: HeadTracker | None, sfreq: float, journal: Journal) -> None:
        self._tracker, self._journal = tracker, journal
        self._stale = _STALE_S * sfreq
        self._latest: Pose | None = None
        self._now = 0

    def update(self, sample: int) -> None:
        if self._tracker is None:
            return
        self._now = sample
        try:
            if poses := self._tracker.poll(sample):
                self._latest = poses[-1]
                self._journal.clear(AlarmName.TRACKER)
        except DeviceError as error:
            self._journal.alarm(AlarmName.TRACKER, str(error))

    def status(self, clock_stopped: bool) -> Head | None:
        if (pose := self._latest) is None:
            return None if self._tracker is None else Head(None, None, tracked=False)
        return Head(
            [round(metres / MILLI, 2) for metres in pose.position],
            [round(part, 6) for part in pose.quaternion],
            tracked=not clock_stopped and self._now - pose.sample < self._stale,
        )
