"""The scalp sensors, as a second opinion on what the references say.

Only the size of what they feel is used. That needs no positions, and holds however the head turns.
"""

from collections.abc import Collection

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.sensors import SensorReport, SensorState
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels
from opmctl.units import NANO

_MOST = 24  # channels, spread over the array: more would only cost time
_SMOOTHING_S = 0.02
_CALM_MEMORY_S = 1.0
_ALARMED = 0.3 * NANO  # what a patch of sensors feels of 1.5 nT that runs along the scalp
_RUNNING = SensorState.READY, SensorState.MANUAL


class Witnesses:
    def __init__(self, rig: Rig, limits: Array, report: SensorReport) -> None:
        self._scalp = [(row, c) for row, c in enumerate(sensor_channels(rig)) if not c.is_reference]
        self._marked: Collection[str] = ()
        self.rows = np.zeros(0, dtype=int)
        self.limits = limits
        self.note(report)

    def note(self, report: SensorReport) -> None:
        self._report = report
        states = [report.states[channel.sensor_index] for _, channel in self._scalp]
        self.zeroing = SensorState.ZEROING in states
        fit = [
            row
            for (row, channel), state in zip(self._scalp, states, strict=True)
            if state in _RUNNING
            and channel.sensor_index not in report.unreliable
            and channel.name not in self._marked
        ]
        picks = np.linspace(0, len(fit) - 1, min(len(fit), _MOST)).round().astype(int)
        rows = np.array(fit, dtype=int)[picks]
        if not len(rows) or not np.array_equal(rows, self.rows):
            self.rows = rows
            self.latest = self.signal = self._calm = np.zeros(len(rows))

    def leave_out(self, channels: Collection[str]) -> None:
        self._marked = channels
        self.note(self._report)

    def observe(self, tesla: Array, seconds: float, calm: bool) -> None:
        """`tesla` has a row for every sensor channel. `calm` is what the references say."""
        if not len(self.rows):
            return
        mean = tesla[self.rows].sum(axis=1) / tesla.shape[1]
        self.latest = np.where(np.isfinite(mean), mean, 0.0)
        self.signal = self.signal + (self.latest - self.signal) * min(seconds / _SMOOTHING_S, 1)
        if calm:
            self._calm = self._calm + (self.signal - self._calm) * min(seconds / _CALM_MEMORY_S, 1)

    @property
    def deny_a_large_field(self) -> bool:
        """They feel much what they did when the references were last calm."""
        return bool(len(self.rows)) and felt(self.signal - self._calm) < _ALARMED

    @property
    def mostly_saturated(self) -> bool:
        out = np.count_nonzero(np.abs(self.latest) >= self.limits[self.rows])
        return bool(out >= max(len(self.rows) / 2, 2))


def felt(change: Array) -> float:
    """The size of a change in the witnesses' signals, passing over the few that may be faulty."""
    return float(np.sort(np.abs(change))[int(0.8 * (len(change) - 1))]) if len(change) else 0.0
