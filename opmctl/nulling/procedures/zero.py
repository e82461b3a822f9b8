"""Zeroing and calibrating the sensors, once the room's field is as it will stay."""

from collections import deque

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.sensors import SensorAction, SensorState
from opmctl.nulling.procedures.base import Bench, NullingFailed, Stage, State
from opmctl.units import NANO

_WINDOW = 4  # readings, about half a second
_STEADY = 0.1 * NANO  # from one window to the next
_PATIENCE_S = 5.0
_CALIBRATION_TIMEOUT_S = 240.0  # a driver gives up on one sensor long before this


def zero_and_calibrate(bench: Bench, lags: float) -> Stage[None]:
    """The sensors are already zeroing. Give them at least `lags` more of their lag to settle."""
    bench.enter(State.ZEROING)
    yield from bench.await_zeroing()
    start, seconds = bench.time, lags * bench.lag
    readings: deque[Array] = deque(maxlen=2 * _WINDOW)
    # Only the references can show steadiness: a worn sensor's field follows the head.
    while (elapsed := bench.time - start) < seconds + _PATIENCE_S * (not _steady(readings)):
        bench.progress = min(elapsed / seconds, 1.0)
        yield
        if bench.references.new_reading is not None:
            readings.append(bench.references.new_reading)
    bench.roster.ask(SensorAction.STOP_ZEROING)
    if bench.rig.coils and not bench.references_by_hand:
        field = np.mean(list(readings)[-_WINDOW:] or [np.zeros(len(bench.expected))], axis=0)
        # Keep only the part that the coils can reach. What is left differs from one reference to
        # the next, so it would move the loop's resting point whenever one of them was dropped.
        bench.references.end_zeroing(bench.decoupler.matrix @ bench.decoupler.error(field))

    bench.enter(State.CALIBRATING)
    bench.roster.ask(SensorAction.CALIBRATE)
    deadline = bench.time + _CALIBRATION_TIMEOUT_S
    yield
    while names := bench.roster.named(SensorState.CALIBRATING):
        if bench.time > deadline:
            raise NullingFailed(f"{', '.join(names)} did not finish calibrating.")
        yield


def _steady(readings: deque[Array]) -> bool:
    if len(readings) < 2 * _WINDOW:
        return True
    earlier, later = np.reshape(readings, (2, _WINDOW, -1)).mean(axis=1)
    return bool(np.abs(later - earlier).max(initial=0) < _STEADY)
