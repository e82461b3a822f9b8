"""What each coil makes at a head, wherever that is, and the currents that cancel a field there."""

from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.fields.local import FROM_SHELL, N_LINEAR, SHELL, WEIGHTS
from opmctl.fields.terms import term_fields
from opmctl.nulling.calibration import Calibration
from opmctl.rig.coils import coil_shapes
from opmctl.rig.schema import Rig
from opmctl.units import MILLI, NANO

# What may be left over the head, as an rms, to spare a coil its whole range. The loop can correct
# the linear terms, but not the higher ones, which are only kept small: to cancel them wholly takes
# large currents that oppose each other, and those magnify every error of the calibration.
_LINEAR_SLACK, _HIGHER_SLACK = 0.001 * NANO, 0.15 * NANO
_HIGHER = np.eye(SHELL.size) - term_fields(SHELL).reshape(SHELL.size, -1) @ FROM_SHELL[:N_LINEAR]
_BEYOND_VOLUME = 1.15  # nearer to its wires than this, a loop's field is too uneven to be used


@dataclass(frozen=True, eq=False)
class Local:
    position: Array
    made: Array  # (8, coils): T or T/m for an ampere, about that position, in the room's axes
    higher: Array  # (values, coils): the rest of their fields, scaled so that a norm is an rms
    cancel: Array  # (coils, 8): the currents that best cancel one unit of each linear term

    def towards(self, other: "Local", share: float) -> "Local":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Local(*(one + (two - one) * share for one, two in pairs))


class CoilFields:
    def __init__(self, rig: Rig, calibration: Calibration, limits: Array) -> None:
        self._shapes, self._limits = coil_shapes(rig), limits
        self.has_loops = calibration.loops is not None
        self._volume = np.array(rig.nulling.volume_mm) * MILLI
        self._reach = self._volume * (_BEYOND_VOLUME if calibration.loops else np.inf)
        if calibration.loops:
            self._gains, self._added = np.array(calibration.loops.gains), calibration.loops.added
        else:
            strengths = calibration.terms_per_amp(rig).sum(axis=0)
            self._gains = strengths / [coil.strength for coil in rig.coils]
            self._added = np.zeros((N_LINEAR, len(rig.coils)))

    def trust(self, position: Array) -> float:
        """From 1 in the working volume to a half outside it, where coils are not as modelled."""
        return float(np.clip(2 - np.abs(position / self._volume).max(), 0.5, 1))

    def at(self, position: Array) -> Local:
        position = np.clip(position, -self._reach, self._reach)
        fields = (self._shapes.fields(position + SHELL) * self._gains).reshape(SHELL.size, -1)
        made, higher = FROM_SHELL[:N_LINEAR] @ fields, _HIGHER @ fields / np.sqrt(2 * len(SHELL))
        made[:3] += term_fields(position) @ self._added
        made[3:] += self._added[3:]
        return Local(position, made, higher, _inverse(made, higher, self._limits)[:, :N_LINEAR])

    def currents(self, local: Local, field: Array) -> tuple[Array, Mask]:
        """Those that cancel `field`, and which are at their limits. The others make up for them."""
        wanted, free = local.cancel @ field, np.ones(len(self._limits), dtype=bool)
        while (beyond := free & (np.abs(wanted) > self._limits)).any():
            free &= ~beyond
            pinned = np.where(free, 0.0, np.clip(wanted, -self._limits, self._limits))
            left = np.concatenate([field + local.made @ pinned, local.higher @ pinned])
            wanted = pinned + _inverse(local.made, local.higher, self._limits * free) @ left
        return wanted, ~free


def _inverse(made: Array, higher: Array, ranges: Array) -> Array:
    """(coils, linear terms and further values): the currents that best cancel each."""
    weights = np.concatenate(
        [WEIGHTS[:N_LINEAR] / _LINEAR_SLACK, [1 / _HIGHER_SLACK] * len(higher)]
    )
    scaled = np.vstack([made, higher]) * weights[:, None] * ranges
    gram = scaled.T @ scaled + np.eye(len(ranges))
    return np.asarray(-ranges[:, None] * np.linalg.solve(gram, scaled.T) * weights)
