"""Whether the references agree with each other, and with the scalp sensors.

A dead reference can show a small error for ever while the loop drives the field away, so the
error says nothing. But a room's changes come from far off and are nearly uniform, and the scalp
sensors do not feel what the loop has cancelled. A dead reference breaks one rule or the other.
"""

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.nulling.control.guard import Sign, Trouble
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.nulling.estimate.field import FieldEstimate
from opmctl.nulling.estimate.witnesses import Witnesses, felt
from opmctl.units import NANO

# Changes are judged against running means of two lengths, each with what it lets pass.
_MEMORIES_S = np.array([[3.0], [30.0]])
_UNEVEN = np.array([0.15, 0.35]) * NANO
_UNEVEN_SHARE = 0.2  # of the uniform change: gradients and gain errors come to half of this
_SCALP_MOVED = 0.3 * NANO
_HEAD_MEMORY_S = 60.0
_JUMP = 0.3 * NANO


class CrossCheck:
    def __init__(
        self,
        field: FieldEstimate,
        witnesses: Witnesses,
        dynamics: Dynamics,
        currents: Array,
        leeway: float,
    ) -> None:
        """`leeway` widens the limits, after doubts that came to nothing."""
        self._field, self._witnesses, self._leeway = field, witnesses, leeway
        self._lags = dynamics.delays + dynamics.lags + dynamics.interval / 2
        self._felt = currents
        self._head_movement = 0.0  # what the scalp sensors have lately felt with the coils at rest
        self._last: tuple[Array, Array]  # the newest signals of the references and the witnesses
        self._restart()

    def check(self, currents: Array, seconds: float) -> Trouble | None:
        references, witnesses = self._field.references, self._witnesses
        self._felt = currents + (self._felt - currents) * np.exp(-seconds / self._lags)
        if self._rows is not witnesses.rows or self._usable != references.usable.tobytes():
            self._restart()
        now = self._everything()
        changes = now - self._means
        self._means += changes * -np.expm1(-seconds / _MEMORIES_S)
        room, signal, made, scalp = (changes[:, part] for part in self._parts)
        uniform = room @ self._uniform
        uneven = np.abs(room - uniform).max(axis=1)
        limits = self._leeway * _UNEVEN + _UNEVEN_SHARE * np.abs(uniform).max(axis=1)
        disputed = (uneven > limits) | self._scalp_follows(signal, made, scalp, seconds)
        jump = np.abs(references.analogue - self._last[0]).max()
        alone = jump > _JUMP and 0 < felt(witnesses.latest - self._last[1]) < 0.05 * jump
        self._last = references.analogue, witnesses.latest
        if not (alone or disputed.any()):
            return None
        return Trouble(Sign.DISPUTED, began_s=2 * _MEMORIES_S[disputed.argmax()].item())

    def _scalp_follows(self, signal: Array, made: Array, scalp: Array, seconds: float) -> Mask:
        """Whether the scalp sensors have felt what the coils did, and the references have not."""
        coils, sensed = np.linalg.norm(made, axis=1), np.array([felt(row) for row in scalp])
        self._head_movement *= np.exp(-seconds / _HEAD_MEMORY_S)
        if coils[0] < 0.5 * sensed[0]:
            self._head_movement = max(self._head_movement, sensed[0])
        explained = self._head_movement + np.abs(signal).max(axis=1)
        least = np.maximum(self._leeway * _SCALP_MOVED + 1.5 * explained, 0.2 * coils)
        return np.asarray((least < sensed) & (sensed < 1.5 * coils))

    def _everything(self) -> Array:
        """The room's own field, the references' signal, the coils' field and the scalp's."""
        signal = self._field.references.analogue
        room, made = signal - self._matrix @ self._felt, self._at_head @ self._felt
        return np.concatenate([room, signal, made, self._witnesses.signal])

    def _restart(self) -> None:
        field, references, witnesses = self._field, self._field.references, self._witnesses
        self._usable, self._rows = references.usable.tobytes(), witnesses.rows
        self._matrix = field.model.matrix * references.usable[:, None]
        self._at_head = field.model.terms_per_amp * field.model.weights[:, None]
        patterns = field.uniform_patterns * references.usable[:, None]
        self._uniform = patterns @ np.linalg.pinv(patterns)
        n, end = len(self._matrix), 2 * len(self._matrix) + len(self._at_head)
        self._parts = slice(n), slice(n, 2 * n), slice(2 * n, end), slice(end, None)
        self._means = np.tile(self._everything(), (len(_MEMORIES_S), 1))
        self._last = references.analogue, witnesses.latest
