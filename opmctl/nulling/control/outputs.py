"""From coil currents to output voltages, where a coil may have a fine output as well."""

import numpy as np

from opmctl.aliases import Array
from opmctl.nulling.masks import every
from opmctl.rig.schema import Rig
from opmctl.units import MILLI

_START_HAND_OVER = 0.5  # of the fine output's range
_MOST = 0.9
_HAND_OVER_S = 2.0  # to move the whole of that range


class Splitter:
    """Volts are ordered as `outputs(rig)`: each coil's own output, then the fine ones.

    While tracking, the coarse output rests, so its large steps add no noise. When the fine one
    nears its end, the coarse one takes over a whole number of its steps at a time and the fine one
    gives up the same, so the sum never moves.
    """

    def __init__(self, rig: Rig, period: float) -> None:
        n = len(rig.coils)
        self._coils = np.flatnonzero([coil.fine is not None for coil in rig.coils])
        self._coarse_scale = np.array([coil.mA_per_V * MILLI for coil in rig.coils])
        self._fine_scale = np.array([coil.fine.mA_per_V * MILLI for coil in rig.coils if coil.fine])
        steps = [rig.daq.of(coil.output).step_volts for coil in rig.coils if coil.fine]
        ranges = [rig.daq.of(coil.fine.output).output_range_V for coil in rig.coils if coil.fine]
        self._step = self._coarse_scale[self._coils] * steps
        self._range = self._fine_scale * ranges
        self._pace = np.maximum(np.rint(self._range / self._step * period / _HAND_OVER_S), 1)
        self._handing_over = np.zeros(len(self._coils), dtype=bool)
        self._calm = True  # no coil is handing over
        self._last: Array = np.zeros(n)

        # What the resting outputs leave goes to a coil's fine output, or else to its only one.
        self._volts_per_amp = np.vstack(
            [np.diag(1 / self._coarse_scale), np.eye(n)[self._coils] / self._fine_scale[:, None]]
        )
        self._volts_per_amp[self._coils] = 0
        self._comfortable = np.full(n, np.inf)
        self._comfortable[self._coils] = _START_HAND_OVER * self._range
        self._rest_at(np.zeros(len(self._coils)))

    def adopt(self, volts: Array) -> Array:
        """Start from these voltages. Returns the currents that they make."""
        n = len(self._coarse_scale)
        currents = volts[:n] * self._coarse_scale
        self._rest_at(currents[self._coils] / self._step)
        currents[self._coils] += volts[n:] * self._fine_scale
        self._last = currents
        return currents

    def volts(self, currents: Array, tracking: bool) -> Array:
        if not len(self._coils):
            return currents / self._coarse_scale
        if not tracking:
            total = currents[self._coils]
            still = total == self._last[self._coils]
            self._rest_at(np.where(still, self._codes, np.trunc(total / self._step)))
        elif not (self._calm and every(np.abs(currents - self._resting) <= self._comfortable)):
            self._hand_over(currents[self._coils])
        self._last = currents
        return self._resting_volts + self._volts_per_amp @ (currents - self._resting)

    def _rest_at(self, codes: Array) -> None:
        self._codes = codes  # of the coarse outputs that have a fine one
        self._resting = np.zeros(len(self._coarse_scale))
        self._resting[self._coils] = codes * self._step
        self._resting_volts = np.append(self._resting / self._coarse_scale, np.zeros(len(codes)))

    def _hand_over(self, total: Array) -> None:
        fine = total - self._codes * self._step
        self._handing_over |= np.abs(fine) > self._comfortable[self._coils]
        whole = np.trunc(np.abs(fine) / self._step)
        overflow = np.ceil((np.abs(fine) - _MOST * self._range) / self._step)
        moved = np.minimum(np.maximum(self._pace, overflow), whole)
        self._rest_at(self._codes + np.sign(fine) * moved * self._handing_over)
        self._handing_over &= moved < whole
        self._calm = not self._handing_over.any()
