"""The field-zero readings of many sensors while the room is nulled, kept for fits afterwards."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opmctl.aliases import Array, Indices, Mask
from opmctl.messages.sensors import SensorReport
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels

_EVERY_S = 0.1  # a little under the sensors' own interval
_GRID_S = 1 / 15
_WINDOW = 10  # steps of the grid
_SILENT_S = 0.8
_MOST = 900  # entries: two minutes


@dataclass(frozen=True, eq=False)
class Windows:
    """Smooth, overlapping means over time.

    A reading follows the field with a lag, so the field is its mean plus that lag times its slope.
    """

    times: Array
    _grid: Array
    _weights: Array  # (windows, steps between the points of the grid)

    @classmethod
    def between(cls, start: float, end: float) -> "Windows":
        grid = np.arange(end, start, -_GRID_S)[::-1]
        firsts = np.arange(len(grid) - 1 - _WINDOW, -1, -_WINDOW // 2)[::-1]
        weights, taper = np.zeros((len(firsts), len(grid) - 1)), np.hanning(_WINDOW + 2)[1:-1]
        for row, first in zip(weights, firsts, strict=True):
            row[first : first + _WINDOW] = taper / taper.sum()
        return cls(weights @ (grid[1:] + grid[:-1]) / 2, grid, weights)

    def of(self, times: Array, values: Array) -> tuple[Array, Array]:
        """The means and slopes of (n, channels) values, each taken at its own time."""
        series = zip(times.T, values.T, strict=True)
        on_grid = np.array([np.interp(self._grid, *one) for one in series]).T
        middles = (on_grid[1:] + on_grid[:-1]) / 2
        return self._weights @ middles, self._weights @ np.diff(on_grid, axis=0) / _GRID_S

    def of_spells(self, ends: Array) -> Array:
        """(windows, n - 1): the weight of values that each hold between two of `ends`."""
        total = np.pad(self._weights.cumsum(axis=1), ((0, 0), (1, 0)))
        return np.diff([np.interp(ends, self._grid, row) for row in total], axis=1)


class _Entry(NamedTuple):
    time: float
    heard: Array
    values: Array
    rotation: Array | None


class ReadingLog:
    """Its values are the field along each sensor's X, Y and Z, but for an unknown sign."""

    def __init__(self, rig: Rig) -> None:
        channels = sensor_channels(rig)
        self._sensor_of = np.array([channel.sensor_index for channel in channels], dtype=int)
        self._axis_of = np.array(["XYZ".index(channel.label) for channel in channels], dtype=int)
        self._shape = len(rig.sensors), 3
        self.running = False
        self._entries: list[_Entry] = []

    def begin(self) -> None:
        self.running, self._entries = True, []
        self._latest, self._heard = np.zeros(self._shape), np.full(self._shape, -np.inf)

    def end(self) -> None:
        self.running, self._entries = False, []

    def observe(self, report: SensorReport, now: float, rotation: Array | None) -> None:
        """`rotation` is the helmet's, if it is tracked."""
        if not self.running:
            return
        if (applied := report.applied_xyz) is None:
            applied = np.full(self._shape, np.nan)
            applied[self._sensor_of, self._axis_of] = report.applied
        if not (new := np.abs(applied) < 1e-6).any():
            return
        self._latest[new], self._heard[new] = -applied[new], now  # they oppose the field
        if not self._entries or now >= self._entries[-1].time + _EVERY_S:
            self._entries.append(_Entry(now, self._heard.copy(), self._latest.copy(), rotation))
            del self._entries[:-_MOST]

    @property
    def times(self) -> Array:
        return np.array([entry.time for entry in self._entries])

    @property
    def rotations(self) -> list[Array | None]:
        return [entry.rotation for entry in self._entries]

    def places(self, rows: Indices) -> Indices:
        """Where those sensor channels are among all the sensors' axes, counted in a row."""
        return np.asarray(3 * self._sensor_of[rows] + self._axis_of[rows])

    def series(self, places: Indices) -> tuple[Array, Array, Mask]:
        """(entries, places) times and values, and which of them were never silent for long."""
        heard = np.array([entry.heard.ravel()[places] for entry in self._entries])
        values = np.array([entry.values.ravel()[places] for entry in self._entries])
        times = self.times[:, None]
        first = np.isfinite(heard).argmax(axis=0), np.arange(len(places))
        unheard = ~np.isfinite(heard)
        heard, values = (
            np.where(unheard, heard[first], heard),
            np.where(unheard, values[first], values),
        )
        steady = np.abs(times - heard).max(axis=0) < _SILENT_S
        return np.where(steady, heard, times), values * steady, steady
