"""Asks for one movement of the head after another, and says when there has been enough of each."""

from dataclasses import dataclass

import numpy as np

from opmctl.fields.rotations import matrix_of
from opmctl.messages.poses import STALE_S, Pose


@dataclass(frozen=True)
class Movement:
    words: str
    part: int  # of the turns about the room's x, y and z, and then the shifts along them
    size: float  # radians or metres from the middle, from which on it counts in full
    needed: bool = True


MOVEMENTS = (
    Movement("Nod slowly, up and down", 2, np.radians(10)),
    Movement("Turn slowly, left and right", 1, np.radians(10)),
    Movement("Tilt slowly, ear to shoulder", 0, np.radians(6), needed=False),
    Movement("Lean slowly, forwards and back", 3, 0.03, needed=False),
    Movement("Sway slowly, from side to side", 5, 0.02, needed=False),
)
_ENOUGH_S = 3.5
_LEAST_S = 20.0
_MIDDLE_S = 3.0  # a head that is merely held to one side soon stops counting
_PATIENCE_S = 25.0  # for a movement that is not needed


class Guide:
    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._first: Pose | None = None
        self._middle = np.zeros(6)
        self._sample, self._seconds, self._waited = 0, 0.0, 0.0
        self._done = np.zeros(len(MOVEMENTS))

    @property
    def wanted(self) -> Movement | None:
        """None once there is enough."""
        if len(missing := np.flatnonzero(self._done < 1)):
            return MOVEMENTS[missing[0]]
        return MOVEMENTS[int(self._seconds > _LEAST_S - 5)] if self._seconds < _LEAST_S else None

    @property
    def progress(self) -> float:
        return min(float(self._done.mean()), self._seconds / _LEAST_S)

    def add(self, pose: Pose) -> None:
        self._first = self._first or pose
        turn = matrix_of(pose.quaternion) @ matrix_of(self._first.quaternion).T
        angles = (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
        place = np.concatenate([angles, np.subtract(pose.position, self._first.position)])
        seconds = min((pose.sample - self._sample) / self._sfreq, STALE_S)
        self._sample, self._seconds = pose.sample, self._seconds + seconds
        self._middle = self._middle + (place - self._middle) * seconds / _MIDDLE_S
        away, asked = place - self._middle, self.wanted
        shares = [min((away[each.part] / each.size) ** 2, 1) for each in MOVEMENTS]
        self._done = np.minimum(self._done + np.multiply(shares, seconds / _ENOUGH_S), 1)
        self._waited = (self._waited + seconds) * (self.wanted is asked)
        if asked and not asked.needed and self._waited > _PATIENCE_S:
            self._done[MOVEMENTS.index(asked)], self._waited = 1, 0.0
