"""The field at the references, from whichever of their signals can be believed."""

from collections.abc import Collection

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.messages.sensors import SensorReport, SensorState
from opmctl.nulling.masks import every
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import reference_rows, sensor_channels
from opmctl.units import PICO

_STALE_S = 1.5
_PROBATION_S = 1.0  # for which a dropped channel must look healthy before it is used again
_FLAT_WINDOW_S = 0.1
_FLAT = 0.15 * PICO  # peak to peak; the quietest sensor's own noise is over twice this


class References:
    """While zeroing, a sensor reports the field over its serial line, slowly but over a wide range.

    Afterwards its analogue output gives the change since then, quickly but over a narrow one.
    Channels that are not `usable` read as zero in every array here.
    """

    def __init__(self, rig: Rig, limits: Array) -> None:
        channels = sensor_channels(rig)
        self.rows = reference_rows(rig)
        self.names = [channels[row].name for row in self.rows]
        self._sensor_of = [channels[row].sensor_index for row in self.rows]
        self.sensors = sorted(set(self._sensor_of))
        n = len(self.rows)
        self._block: Array | None = None  # until it has been checked for flatness
        self.set_limits(limits)
        self.signs: Array = np.ones(n)  # of the serial readings, against the analogue signal
        self.usable: Mask = np.ones(n, dtype=bool)
        self.baseline: Array | None = None  # the field when they were last zeroed
        self.new_reading: Array | None = None  # set in the block that completes a serial reading
        self.analogue: Array = np.zeros(n)  # the mean of the newest block
        self.field: Array | None = None  # the best estimate now, if there is one
        self._time = 0.0
        self._zeroing = False
        self._latest, self._heard = np.zeros(n), np.zeros(n)
        self._waiting = np.ones(n, dtype=bool)
        self._high, self._low, self._window_end = np.full(n, -np.inf), np.full(n, np.inf), 0.0
        self._dropped_until = np.zeros(n)
        self._reasons = [""] * n
        self._review_at = 0.0  # when `usable` may next change
        self._counted = np.ones(n)  # `usable` as numbers, which multiply faster
        self._barred: dict[str, Mask] = {}  # by reason: out until that reason is lifted
        self._unreliable: list[str] = []

    def set_limits(self, limits: Array) -> None:
        self.limits = limits[self.rows]
        self._fit_blocks_of(1)

    def begin_zeroing(self) -> None:
        self._zeroing = True
        self._waiting[:], self._heard[:], self._dropped_until[:] = True, self._time, 0
        self._bar_unreliable()

    def end_zeroing(self, baseline: Array) -> None:
        self._zeroing = False
        self.baseline = baseline
        self._window_end = self._time + _FLAT_WINDOW_S
        self._bar_unreliable()

    def bar(self, reason: str, names: Collection[str]) -> None:
        """Leave out just these channels for `reason`, until told otherwise."""
        self._barred.pop(reason, None)
        self._review_at = 0.0
        if any(mask := [name in names for name in self.names]):
            self._barred[reason] = np.array(mask)

    def describe_unusable(self) -> str:
        """Such as "R1-Y, R1-Z (flat); R3-Y (out of range)"."""
        by_reason: dict[str, list[str]] = {}
        for index in np.flatnonzero(~self.usable):
            barred = (reason for reason, mask in self._barred.items() if mask[index])
            by_reason.setdefault(next(barred, self._reasons[index]), []).append(self.names[index])
        return "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())

    def observe(self, tesla: Array, report: SensorReport | None, time: float) -> None:
        """`tesla` is the newest block, a row per reference channel."""
        self._time = time
        self.new_reading = None
        if report is not None:
            pairs = list(zip(self.names, self._sensor_of, strict=True))
            self.bar("failed", [n for n, s in pairs if report.states[s] == SensorState.FAILED])
            self._unreliable = [n for n, s in pairs if s in report.unreliable]
            self._bar_unreliable()
        if self._zeroing:
            self._observe_readings(report)
        elif self.baseline is not None:
            self._observe_analogue(tesla, self.baseline)

    def check_flatness(self) -> None:
        """Of the block just observed. This can wait until the coils have been written."""
        block, self._block = self._block, None
        if block is None:
            return
        self._high = np.fmax(self._high, block.max(axis=1))
        self._low = np.fmin(self._low, block.min(axis=1))
        if self._time >= self._window_end:
            self._drop(self._high < self._low + _FLAT, "flat")
            self._high[:], self._low[:] = -np.inf, np.inf
            self._window_end = self._time + _FLAT_WINDOW_S

    def _bar_unreliable(self) -> None:
        """Field-zero readings owe nothing to the gain or the calibration, so they still count."""
        self.bar("scale not known", [] if self._zeroing else self._unreliable)

    def _observe_readings(self, report: SensorReport | None) -> None:
        if report is not None:
            applied = report.applied[self.rows]
            new = np.abs(applied) < 1e-6  # which NaN is not
            self._latest[new] = -applied[new]  # the on-board coils oppose the field
            self._heard[new] = self._time
            self._waiting &= ~new
        self._drop(self._time - self._heard > _STALE_S, "stale: no field-zero readings")
        self._update_usable()
        if not self.usable.any():
            self.field = None
        elif not (self._waiting & self.usable).any():
            self.new_reading = self.field = self._latest * self.signs * self.usable
            self._waiting[:] = True

    def _observe_analogue(self, block: Array, baseline: Array) -> None:
        self._block = block
        if block.shape[1] != len(self._mean):
            self._fit_blocks_of(block.shape[1])
        inside = np.abs(block) < self._block_limits
        if not every(inside):
            out = np.count_nonzero(~inside, axis=1) > 0
            self._drop(out, "out of range")
            self._drop(~np.isfinite(np.abs(block).max(axis=1)), "not a number")
            block = np.where(out[:, None], 0.0, block)
        self._update_usable()
        self.analogue = (block @ self._mean) * self._counted
        self.field = baseline * self._counted + self.analogue

    def _fit_blocks_of(self, n: int) -> None:
        """Broadcasting and `mean` each cost more than the arithmetic that they would serve."""
        self._block_limits = np.repeat(self.limits[:, None], n, axis=1)
        self._mean = np.full(n, 1 / n)

    def _drop(self, channels: Mask, reason: str) -> None:
        if channels.any():
            self._dropped_until[channels] = self._time + _PROBATION_S
            self._review_at = 0.0
            for index in np.flatnonzero(channels):
                self._reasons[index] = reason

    def _update_usable(self) -> None:
        if self._time < self._review_at:
            return
        self.usable = self._dropped_until <= self._time
        self._review_at = self._dropped_until[~self.usable].min(initial=np.inf)
        for mask in self._barred.values():
            self.usable &= ~mask
        self._counted = self.usable.astype(float)
