"""The field at the references, from whichever of their signals can be believed."""

from collections import deque
from collections.abc import Collection

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.messages.sensors import SensorReport, SensorState
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import reference_rows, sensor_channels
from opmctl.units import NANO, PICO

READING_INTERVAL_S = 1 / 7.5
RECENT_S = 0.2  # whole cycles of either mains

_WIDE_RANGE = 10 * NANO
# Beyond this a sensor's output may have folded back into range, so its own signal cannot tell.
_BLINDING_CHANGE = 5 * NANO
_STALE_S = 1.5
_PROBATION_S = 1.0  # for which a dropped channel must look healthy before it is used again
_FLAT_WINDOW_S = 0.1
_FLAT = 0.15 * PICO  # peak to peak; the quietest sensor's own noise is over twice this


class References:
    """While zeroing, a sensor reports the field over its serial line, slowly but over a wide range.

    Afterwards its analogue output gives the change since then, quickly but over a narrow one.
    A sensor with a `wide_range` signal needs no serial line: its readings are means of that signal.
    Channels that are not `usable` read as zero in every array here.
    """

    def __init__(self, rig: Rig, limits: Array, report: SensorReport, period: float) -> None:
        channels = sensor_channels(rig)
        self.rows = reference_rows(rig)
        self.names = [channels[row].name for row in self.rows]
        self._sensor_of = [channels[row].sensor_index for row in self.rows]
        self.sensors = sorted(set(self._sensor_of))
        n = len(self.rows)
        self._block: Array | None = None  # until it has been checked for flatness
        self.set_limits(limits)
        self.by_hand = any(report.states[sensor] == SensorState.MANUAL for sensor in self.sensors)
        self.wide_range = self.by_hand and bool(self.limits.min() >= _WIDE_RANGE)
        self.signs: Array = np.ones(n)  # of the serial readings, against the analogue signal
        self.usable: Mask = np.ones(n, dtype=bool)
        # The field when they were last zeroed.
        self.baseline: Array | None = np.zeros(n) if self.wide_range else None
        self.new_reading: Array | None = None  # set in the block that completes a reading
        self.analogue: Array = np.zeros(n)  # the mean of the newest block
        self.field: Array | None = None  # the best estimate now, if there is one
        self._time = 0.0
        self._zeroing = False
        self._latest, self._heard = np.zeros(n), np.zeros(n)
        self._waiting = np.ones(n, dtype=bool)
        self._high, self._low, self._window_end = np.full(n, -np.inf), np.full(n, np.inf), 0.0
        self._dropped_until = np.zeros(n)
        self._reasons = [""] * n
        self._recent: deque[Array] = deque(maxlen=max(round(RECENT_S / period), 1))
        self._since_reading: list[Array] = []
        self._reading_at = 0.0
        self._barred: dict[str, Mask] = {}  # by reason: out until that reason is lifted
        self._unreliable: list[str] = []

    def set_limits(self, limits: Array) -> None:
        self.limits = limits[self.rows]
        scalp = np.delete(limits, self.rows)
        self._blinding = max(_BLINDING_CHANGE, scalp.min() if len(scalp) else 0.0)

    @property
    def watched(self) -> bool:
        """For long enough, since the daemon started, that a flat one would have been dropped."""
        return self._time > 2 * _FLAT_WINDOW_S

    def recent_field(self) -> Array | None:
        """`field` with the mains averaged out."""
        return np.mean(self._recent, axis=0) if self._recent else self.field

    def scalp_is_blinded(self) -> bool:
        """Whether the field is too far from what the scalp sensors were zeroed in."""
        assert self.field is not None
        change = self.field - (0 if self.baseline is None else self.baseline)
        return bool(np.abs(change * self.usable).max() > self._blinding)

    def begin_zeroing(self) -> None:
        """Those that are run by hand send no readings, so their signal is all that there is."""
        if self.by_hand:
            return
        self._zeroing = True
        self._waiting[:], self._heard[:], self._dropped_until[:] = True, self._time, 0
        self._bar_unreliable()

    def end_zeroing(self, baseline: Array) -> None:
        self._zeroing = False
        self.baseline = baseline
        self._forget_recent()
        self._window_end = self._time + _FLAT_WINDOW_S
        self._bar_unreliable()

    def bar(self, reason: str, names: Collection[str]) -> None:
        """Leave out just these channels for `reason`, until told otherwise."""
        self._barred.pop(reason, None)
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
        self._block, before = block, self.usable
        peaks = np.abs(block).max(axis=1)
        self._drop(peaks >= self.limits, "out of range")
        self._drop(~np.isfinite(peaks), "not a number")
        self._update_usable()
        self.analogue = np.where(self.usable[:, None], block, 0.0).sum(axis=1) / block.shape[1]
        self.field = baseline * self.usable + self.analogue
        if self.by_hand:
            if not np.array_equal(before, self.usable):
                self._forget_recent()
            self._recent.append(self.field)
        if self.wide_range:
            self._gather_reading(self.field)

    def _forget_recent(self) -> None:
        self._recent.clear()
        self._since_reading = []

    def _gather_reading(self, field: Array) -> None:
        if not self._since_reading:
            self._reading_at = self._time + READING_INTERVAL_S
        self._since_reading.append(field)
        if self._time >= self._reading_at:
            self.new_reading, self._since_reading = np.mean(self._since_reading, axis=0), []

    def _drop(self, channels: Mask, reason: str) -> None:
        for index in channels.nonzero()[0].tolist():
            self._dropped_until[index], self._reasons[index] = self._time + _PROBATION_S, reason

    def _update_usable(self) -> None:
        self.usable = self._dropped_until <= self._time
        for mask in self._barred.values():
            self.usable &= ~mask
