"""Zeroing and calibrating the sensors, once the room's field is as it will stay."""

from collections import deque

import numpy as np

from opmctl.common.data import Array
from opmctl.common.sensors import SensorAction, SensorState
from opmctl.nulling.bench import Bench, NullingFailed, Stage, State

_BASELINE_READINGS = 5
_CALIBRATION_TIMEOUT_S = 30.0


def zero_and_calibrate(bench: Bench, lags: float) -> Stage[None]:
    """The sensors are already zeroing. Give them `lags` more of their lag to settle."""
    bench.enter(State.ZEROING)
    start, seconds = bench.time, lags * bench.lag
    readings: deque[Array] = deque(maxlen=_BASELINE_READINGS)
    while bench.time < start + seconds:
        if bench.rig.coils:
            readings.append((yield from bench.next_reading())[0])
        else:
            yield
        bench.progress = min((bench.time - start) / seconds, 1.0)
    bench.sensor_requests.append((SensorAction.STOP_ZEROING, bench.all_sensors))
    if readings:
        bench.references.end_zeroing(np.mean(readings, axis=0))

    bench.enter(State.CALIBRATING)
    bench.sensor_requests.append((SensorAction.CALIBRATE, bench.all_sensors))
    deadline = bench.time + _CALIBRATION_TIMEOUT_S
    yield
    while SensorState.CALIBRATING in bench.sensor_states:
        if bench.time > deadline:
            states = zip(bench.rig.sensors, bench.sensor_states, strict=True)
            names = [sensor.name for sensor, state in states if state == SensorState.CALIBRATING]
            raise NullingFailed(f"{', '.join(names)} did not finish calibrating.")
        yield
