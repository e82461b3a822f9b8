"""Starting the sensors; and zeroing and calibrating them, once the field is as it will stay."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.sensors import SensorAction, SensorState
from opmctl.messages.states import State
from opmctl.nulling.procedures.base import Context, Enter, NullingFailed, Procedure, Progress
from opmctl.nulling.procedures.by_hand import zero_by_hand
from opmctl.units import NANO

_WINDOW = 8  # readings, about a second
_GENTLE, _STRAIGHT = 0.3 * NANO, 0.05 * NANO  # a second, and rms
_PATIENCE_S = 5.0
_LONGEST_S = 15.0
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
        near = stop_zeroing(context, (yield from let_zero(context, lags=10)))
        yield from calibrate(context, sensors.everyone)
    return (yield from zero_by_hand(context)) and near


def let_zero(context: Context, lags: float, limit: float = np.inf) -> Procedure[Array | None]:
    """Give sensors that are zeroing at least `lags` more of their lag.

    Returns the field that the references then cancel, if they report one. It gives up as soon as
    that has moved by more than `limit`.
    """
    yield Enter(State.ZEROING)
    references = context.references
    yield from context.await_zeroing()
    start, seconds, first = context.now(), lags * context.lag, references.field
    patience = _PATIENCE_S if context.rig.steered_by_references else 0.0
    readings: deque[tuple[float, Array]] = deque(maxlen=_WINDOW)
    # Only the references can show steadiness: a worn sensor's field follows the head.
    steady = references.by_hand
    while (elapsed := context.now() - start) < seconds + patience * (not steady):
        yield Progress(min(elapsed / seconds, 1.0))
        yield None
        if (reading := references.new_reading) is not None:
            if first is not None and np.abs((reading - first) * references.usable).max() > limit:
                return None
            readings.append((context.now(), reading))
            steady = _trend(readings, context.now())[1] and len(readings) == _WINDOW
        if patience and context.sensors.convergence.under_way and elapsed < _LONGEST_S:
            seconds = max(seconds, elapsed + 0.2)
    return _trend(readings, context.now())[0] if readings else None


def stop_zeroing(context: Context, field: Array | None) -> bool:
    """Returns False if the references were among them, and do not show the room nulled."""
    references = context.references
    context.sensors.ask(SensorAction.STOP_ZEROING)
    if not context.rig.steered_by_references or references.by_hand:
        return True
    near = context.field.is_near(field)
    field = np.zeros(len(references.names)) if field is None else field
    references.end_zeroing(context.field.reachable(field))
    return near


def calibrate(context: Context, sensors: Sequence[int]) -> Procedure[None]:
    yield Enter(State.CALIBRATING)
    context.sensors.ask(SensorAction.CALIBRATE, sensors)
    deadline = context.now() + _CALIBRATION_TIMEOUT_S
    yield None
    while names := context.sensors.named(SensorState.CALIBRATING):
        if context.now() > deadline:
            raise NullingFailed(f"{', '.join(names)} did not finish calibrating.")
        yield None


def _trend(readings: deque[tuple[float, Array]], now: float) -> tuple[Array, bool]:
    """What they come to by `now`, and whether they keep to a gentle, straight line."""
    times, values = (np.array(column) for column in zip(*readings, strict=True))
    values = values * values.all(axis=0)  # a reference that came or went is left out
    design = np.column_stack([np.ones(len(times)), (times - now) * (len(times) == _WINDOW)])
    fit = np.linalg.lstsq(design, values)[0]
    misfit = (values - design @ fit).std(axis=0).max()
    return fit[0], bool(np.abs(fit[1]).max() < _GENTLE and misfit < _STRAIGHT)
