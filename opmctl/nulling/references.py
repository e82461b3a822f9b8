"""The field at the references, from whichever of their two signals can be believed."""

import numpy as np

from opmctl.common.data import Array
from opmctl.common.sensors import SensorReport
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels


class References:
    """While zeroing, a sensor reports the field over its serial line, slowly but over a wide range.

    Afterwards its analogue output gives the change since then, quickly but over a narrow one.
    """

    def __init__(self, rig: Rig, limits: Array) -> None:
        channels = sensor_channels(rig)
        self._rows = np.flatnonzero([channel.is_reference for channel in channels])
        self.names = [channels[row].name for row in self._rows]
        self.sensors = sorted({channels[row].sensor_index for row in self._rows})
        self._limits = limits[self._rows]
        self._latest = np.full(len(self._rows), np.nan)
        self._waiting = np.ones(len(self._rows), dtype=bool)
        self._zeroing = False
        self.baseline: Array | None = None  # the field when they were last zeroed
        self.new_reading: Array | None = None  # set in the block that completes a serial reading
        self.field: Array | None = None  # the best estimate now, if there is one
        self.out_of_range: list[str] = []

    def begin_zeroing(self) -> None:
        self._zeroing = True
        self._waiting[:] = True

    def end_zeroing(self, baseline: Array) -> None:
        self._zeroing = False
        self.baseline = baseline

    @property
    def silent(self) -> list[str]:
        """Those that the next reading still waits for."""
        return [self.names[index] for index in np.flatnonzero(self._waiting)]

    def observe(self, tesla: Array, report: SensorReport | None) -> None:
        """`tesla` is the newest block, a row per sensor channel."""
        self.new_reading = None
        if self._zeroing:
            self.out_of_range = []
            if report is not None:
                self._take_reading(report)
        elif self.baseline is not None:
            analogue = tesla[self._rows]
            # Written so that NaN counts as out of range.
            good = np.abs(analogue).max(axis=1) < self._limits
            if good.all():
                self.out_of_range = []
                self.field = self.baseline + analogue.sum(axis=1) / analogue.shape[1]
            else:
                self.out_of_range = [self.names[index] for index in np.flatnonzero(~good)]
                self.field = None

    def _take_reading(self, report: SensorReport) -> None:
        applied = report.applied[self._rows]
        new = np.isfinite(applied)
        self._latest[new] = -applied[new]  # the on-board coils oppose the field
        self._waiting &= ~new
        if not self._waiting.any():
            self.new_reading = self.field = self._latest.copy()
            self._waiting[:] = True
