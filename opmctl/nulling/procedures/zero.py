"""Starting the sensors; and zeroing and calibrating them, once the field is as it will stay."""

from collections import deque

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.sensors import SensorAction, SensorState
from opmctl.messages.states import State
from opmctl.nulling.procedures.base import Context, Enter, NullingFailed, Procedure, Progress
from opmctl.nulling.procedures.by_hand import zero_by_hand
from opmctl.units import NANO

_WINDOW = 4  # readings, about half a second
_STEADY = 0.1 * NANO  # from one window to the next
_PATIENCE_S = 5.0
_CALIBRATION_TIMEOUT_S = 240.0  # a driver gives up on one sensor long before this


def warm_up(context: Context) -> Procedure[None]:
    """A sensor that takes too long is failed by its driver, so this always ends."""
    sensors = context.sensors
    if not sensors.named(SensorState.COLD, SensorState.WARMING, SensorState.FAILED):
        return
    yield Enter(State.WARMING)
    sensors.ask(SensorAction.START)
    yield from context.wait(2 * context.period)  # until the request has gone and a report has come
    while sensors.named(SensorState.COLD, SensorState.WARMING):
        yield Progress(sensors.warmth)
        yield None
    if len(sensors.named(SensorState.FAILED)) == len(sensors.everyone):
        raise NullingFailed('Every sensor has failed. Run "opmctl doctor".')


def zero(context: Context) -> Procedure[bool]:
    """Zero every sensor in the field as it is. Returns whether that is near the set-point."""
    yield from warm_up(context)
    sensors, near = context.sensors, True
    if len(sensors.named(SensorState.MANUAL)) < len(sensors.everyone):
        context.begin_zeroing(sensors.everyone)
        near = yield from finish_zeroing(context, lags=10)
    return (yield from zero_by_hand(context)) and near


def finish_zeroing(context: Context, lags: float) -> Procedure[bool]:
    """Give sensors that are zeroing at least `lags` more of their lag, then calibrate them.

    Returns False if the references were among them, and do not show the room nulled.
    """
    yield Enter(State.ZEROING)
    references = context.references
    yield from context.await_zeroing()
    start, seconds = context.now(), lags * context.lag
    readings: deque[Array] = deque(maxlen=2 * _WINDOW)
    # Only the references can show steadiness: a worn sensor's field follows the head.
    while (elapsed := context.now() - start) < seconds + _PATIENCE_S * (not _steady(readings)):
        yield Progress(min(elapsed / seconds, 1.0))
        yield None
        if references.new_reading is not None:
            readings.append(references.new_reading)
    context.sensors.ask(SensorAction.STOP_ZEROING)
    near = True
    if context.rig.coils and not references.by_hand:
        field = np.mean(list(readings)[-_WINDOW:] or [np.zeros(len(references.names))], axis=0)
        near = bool(readings) and context.field.is_near(field)
        references.end_zeroing(context.field.reachable(field))

    yield Enter(State.CALIBRATING)
    context.sensors.ask(SensorAction.CALIBRATE)
    deadline = context.now() + _CALIBRATION_TIMEOUT_S
    yield None
    while names := context.sensors.named(SensorState.CALIBRATING):
        if context.now() > deadline:
            raise NullingFailed(f"{', '.join(names)} did not finish calibrating.")
        yield None
    return near


def _steady(readings: deque[Array]) -> bool:
    if len(readings) < 2 * _WINDOW:
        return True
    earlier, later = np.reshape(readings, (2, _WINDOW, -1)).mean(axis=1)
    return bool(np.abs(later - earlier).max(initial=0) < _STEADY)
