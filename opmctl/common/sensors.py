"""What can be asked of a sensor's electronics, and what they report."""

from dataclasses import dataclass
from enum import StrEnum

from opmctl.common.data import Array


class SensorAction(StrEnum):
    START_ZEROING = "start_zeroing"
    STOP_ZEROING = "stop_zeroing"
    CALIBRATE = "calibrate"


class SensorState(StrEnum):
    READY = "ready"
    ZEROING = "zeroing"
    CALIBRATING = "calibrating"


@dataclass(frozen=True, eq=False)
class SensorReport:
    states: tuple[SensorState, ...]  # one per sensor, in the rig's order
    # Tesla that the on-board coils apply, one per sensor channel; NaN where nothing is new.
    applied: Array
