"""From coil currents to output voltages, where a coil may have a fine output as well."""

import numpy as np

from opmctl.aliases import Array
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
        self._coils = np.flatnonzero([coil.fine is not None for coil in rig.coils])
        self._coarse_scale = np.array([coil.mA_per_V * MILLI for coil in rig.coils])
        self._fine_scale = np.array([coil.fine.mA_per_V * MILLI for coil in rig.coils if coil.fine])
        step_volts = [rig.daq.of(coil.output).step_volts for coil in rig.coils if coil.fine]
        range_volts = [rig.daq.of(c.fine.output).output_range_V for c in rig.coils if c.fine]
        self._step = self._coarse_scale[self._coils] * step_volts
        self._range = self._fine_scale * range_volts
        self._pace = np.maximum(np.rint(self._range / self._step * period / _HAND_OVER_S), 1)
        # These are of the coils that have a fine output.
        self._handing_over = np.zeros(len(self._coils), dtype=bool)
        self._codes: Array = np.zeros(len(self._coils))  # the coarse outputs, in steps
        self._last: Array = np.zeros(len(self._coils))

    def adopt(self, volts: Array) -> Array:
        """Start from these voltages. Returns the currents that they make."""
        n = len(self._coarse_scale)
        currents = volts[:n] * self._coarse_scale
        self._codes = currents[self._coils] / self._step
        currents[self._coils] += volts[n:] * self._fine_scale
        self._last = currents[self._coils]
        return currents

    def volts(self, currents: Array, tracking: bool) -> Array:
        if not len(self._coils):
            return currents / self._coarse_scale
        total = currents[self._coils]
        if tracking:
            self._hand_over(total)
        else:
            self._codes = np.where(total == self._last, self._codes, np.trunc(total / self._step))
        self._last = total
        coarse = currents.copy()
        coarse[self._coils] = self._codes * self._step
        fine = total - coarse[self._coils]
        return np.concatenate([coarse / self._coarse_scale, fine / self._fine_scale])

    def _hand_over(self, total: Array) -> None:
        fine = total - self._codes * self._step
        size = np.abs(fine)
        self._handing_over |= size > _START_HAND_OVER * self._range
        if not self._handing_over.any():
            return
        whole = np.trunc(size / self._step)
        overflow = np.ceil((size - _MOST * self._range) / self._step)
        moved = np.minimum(np.maximum(self._pace, overflow), whole)
        self._codes = self._codes + np.sign(fine) * moved * self._handing_over
        self._handing_over &= moved < whole
