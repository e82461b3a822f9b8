"""Each block, from the helmet's field and the head's place to the next currents.

What is integrated is the room's own field at the head. The currents are those that cancel it there,
so they move with the head at once, and the loop has only the errors of the models to take out.
"""

import math

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.fields.local import N_LINEAR, gradient_of
from opmctl.messages.status import Gains
from opmctl.nulling.control.gate import Gate
from opmctl.nulling.control.pace import MOVE_S
from opmctl.nulling.control.pid import TermPids
from opmctl.nulling.following.state import Following

_SMOOTHING_S = 0.06  # twice over, so that the cameras' noise does not reach the coils
_GIVING_UP_S = 0.15
_LOOK_S = 0.02  # the coils' fields are worked out this often, and joined by straight lines


class Follower:
    """It starts from the currents that flow, and moves to its own without a jump."""

    def __init__(self, state: Following, gate: Gate, flowing: Array, error: Array | None) -> None:
        """`error` is the field at the head, to be taken out gently. With None, it is kept."""
        assert state.coils
        self._state, self._coils, self._gate = state, state.coils, gate
        self._half_smooth = self._smooth = state.head.position
        self.local = self._older = self._newer = self._coils.at(self._smooth)
        self._age = self._since_look = 0.0
        self._trust = self._coils.trust(self._smooth)
        self.room = (0 if error is None else error) - self.local.made @ flowing
        self.learnt = np.zeros(N_LINEAR)  # what the loop has added to `room`, in all
        # The room's field here, going by when the head was last where the coils are as modelled.
        remembered = state.room_at(self.local.position) if self.beyond_model else None
        self.modelled = self.room.copy() if remembered is None else remembered
        self._surplus = flowing - self._coils.currents(self.local, self.room)[0]
        self._foretold = error is not None and state.helmet.lost
        self._pids: TermPids | None = None
        self.surprise = np.zeros(N_LINEAR)  # the field at the head, less what was expected
        self.limited: Mask = np.zeros(len(flowing), dtype=bool)

    @property
    def beyond_model(self) -> bool:
        return self._trust < 1 and not self._coils.has_loops

    def fall_back(self, seconds: float) -> None:
        """To the model, where the coils are so uneven that the helmet would misread their field."""
        self.surprise = np.zeros(N_LINEAR)
        self.learn((self.modelled - self.room) * min(seconds / _GIVING_UP_S, 1))

    def correct(self, error: Array, flowing: Array, gains: Gains, seconds: float) -> None:
        """A term that the coils cannot make, or cannot keep up with, winds nothing up."""
        lost = self._state.helmet.lost
        if not (lost or self.beyond_model):
            self.modelled = self.room.copy()
        if lost:  # only its direction is known; and the model goes first
            self.surprise = error * (self._age > MOVE_S or not self._foretold)
        else:
            self.surprise = error - self.room - self.local.made @ flowing
        self._pids = self._pids or TermPids(gains.kp, gains.ki_per_s, gains.kd_s, self.surprise)
        self.learn(-self._trust * self._pids.step(self.surprise, seconds))

    def learn(self, change: Array) -> None:
        self.room, self.learnt = self.room + change, self.learnt + change

    def currents(self, seconds: float, added: Array | float = 0.0) -> Array:
        """`added` is a field to make on top, as a test."""
        self._age, self._since_look = self._age + seconds, self._since_look + seconds
        before = self.local.position
        self.local = self._older.towards(self._newer, min(self._since_look / _LOOK_S, 1))
        change = gradient_of(self.modelled) @ (self.local.position - before)
        self.room[:3] += change
        self.modelled[:3] += change
        wanted, self.limited = self._coils.currents(self.local, self.room - added)
        if self._age < MOVE_S:
            wanted = wanted + self._surplus * math.cos(math.pi / 2 * self._age / MOVE_S) ** 2
        # The gate would hold each coil back by itself, and so bend the field.
        step = wanted - self._gate.currents
        return self._gate.currents + step / max(np.abs(step / self._gate.max_step).max(), 1)

    def look_ahead(self, seconds: float) -> None:
        """This can wait until the coils have been written."""
        share = -math.expm1(-seconds / _SMOOTHING_S)
        self._half_smooth = self._half_smooth + share * (
            self._state.head.position - self._half_smooth
        )
        self._smooth = self._smooth + share * (self._half_smooth - self._smooth)
        if self._since_look > _LOOK_S - seconds / 2:
            # Carried on at its present speed, which makes up for the smoothing's lag.
            ahead = 2 * self._half_smooth - self._smooth
            self._older, self._newer, self._since_look = self.local, self._coils.at(ahead), 0.0
            self._trust = self._coils.trust(self._smooth)
