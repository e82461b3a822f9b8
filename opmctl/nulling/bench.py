"""What the stages of nulling work with.

A stage is a generator that yields once a block, so that it reads from top to bottom like the lab
procedure that it is, and can be abandoned between any two blocks.
"""

from collections.abc import Generator, Sequence
from enum import StrEnum
from typing import TypeVar

import numpy as np

from opmctl.common.data import NANO, Array
from opmctl.common.journal import Journal
from opmctl.common.sensors import SensorAction, SensorState
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.decoupling import Decoupler
from opmctl.nulling.gate import Gate
from opmctl.nulling.references import References
from opmctl.rig.schema import Rig
from opmctl.rig.terms import is_gradient
from opmctl.rig.wiring import reference_patterns

Result = TypeVar("Result")
Stage = Generator[None, None, Result]

_READING_TIMEOUT_S = 3.0


class State(StrEnum):
    OFF = "off"
    CHECKING = "checking"
    MEASURING = "measuring"
    NULLING = "nulling"
    ZEROING = "zeroing"
    CALIBRATING = "calibrating"
    HOLD = "hold"
    TRACK = "track"
    RAMPING = "ramping"
    FAULT = "fault"


class NullingFailed(Exception):
    """A stage cannot go on. The message is for the operator."""


class Bench:
    def __init__(self, rig: Rig, sfreq: float, limits: Array, journal: Journal) -> None:
        self.rig = rig
        self.journal = journal
        self.period = rig.block_size / sfreq
        self.time = 0.0
        self.state = State.OFF
        self.progress = 0.0  # through the present stage, from 0 to 1

        self.gate = Gate(rig.coils, self.period)
        self.wanted: Array = np.zeros(len(rig.coils))
        self.references = References(rig, limits)
        self.sensor_states = (SensorState.READY,) * len(rig.sensors)
        self.sensor_requests: list[tuple[SensorAction, Sequence[int]]] = []

        self.patterns = reference_patterns(rig)
        self.expected = self.patterns * [coil.strength for coil in rig.coils]
        self.tolerances = tolerances(rig)
        self.calibration: Calibration | None = None
        self.decoupler = Decoupler(self.patterns, self.expected)

    def enter(self, state: State) -> None:
        self.progress = 0.0
        if state != self.state:
            self.state = state
            self.journal.note("state", state=str(state))

    def adopt(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.decoupler = Decoupler(self.patterns, calibration.matrix)

    @property
    def lag(self) -> float:
        """How long field-zero readings take to follow the field. Waits are multiples of it."""
        measured = self.calibration.reading_lag_s if self.calibration else 0.0
        return max(measured, self.rig.nulling.reading_lag_s)

    @property
    def all_sensors(self) -> Sequence[int]:
        return range(len(self.rig.sensors))

    def begin_zeroing(self, sensors: Sequence[int]) -> None:
        self.sensor_requests.append((SensorAction.START_ZEROING, sensors))
        self.references.begin_zeroing()

    def coil_names(self, indices: Sequence[int]) -> str:
        *others, last = [self.rig.coils[index].name for index in indices]
        return f"{', '.join(others)} and {last}" if others else last

    def wait(self, seconds: float) -> Stage[None]:
        end = self.time + seconds
        while self.time < end:
            yield

    def reach(self, currents: Array) -> Stage[None]:
        self.wanted = self.gate.within_limits(currents)
        while (self.gate.currents != self.wanted).any():
            yield

    def next_reading(self) -> Stage[tuple[Array, Array]]:
        """The next field-zero reading, and the mean currents while it was awaited."""
        end = self.time + _READING_TIMEOUT_S
        total, count = np.zeros_like(self.wanted), 0
        while self.time < end:
            yield
            total += self.gate.currents
            count += 1
            if self.references.new_reading is not None:
                return self.references.new_reading, total / count
        raise NullingFailed(
            f"No field-zero readings from {', '.join(self.references.silent)}. "
            "Check their cables and power."
        )


def tolerances(rig: Rig) -> Array:
    """How much may be left in each coil's term, in T or T/m."""
    field, gradient = rig.nulling.tolerance_nT, rig.nulling.tolerance_nT_per_m
    return np.array([gradient if is_gradient(coil.term) else field for coil in rig.coils]) * NANO
