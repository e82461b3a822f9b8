"""How a procedure is written, and what it works with.

A procedure is a generator, so that it reads from top to bottom like the lab's own steps, and can be
abandoned between any two blocks. A bare `yield` waits for the next block. It changes neither the
state nor the currents itself: it yields one of the requests below, which the controller carries out
at once. What it has found, it returns.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorAction
from opmctl.messages.states import State
from opmctl.messages.status import Prompt
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.control.gate import Gate
from opmctl.nulling.estimate.field import FieldEstimate
from opmctl.nulling.estimate.references import References
from opmctl.nulling.estimate.sensors import SensorArray
from opmctl.rig.schema import Rig

_READING_TIMEOUT_S = 3.0


@dataclass(frozen=True)
class Enter:
    """Show this stage. None is the resting state, which only the controller can choose."""

    state: State | None


@dataclass(frozen=True)
class Progress:
    share: float


@dataclass(frozen=True, eq=False)
class Drive:
    """Head for these currents, as quickly as the gate allows."""

    currents: Array


@dataclass(frozen=True)
class Adopt:
    """Steer by this calibration, which has just been tried on the coils; or forget the old one."""

    calibration: Calibration | None
    store: bool = False


@dataclass(frozen=True)
class Ask:
    """Wait for the operator. The `yield` gives a reading in nT for each channel, or for none."""

    prompt: Prompt


class AfterWrite:
    """Go on within this block, but once the coils have been written."""


Result = TypeVar("Result")
Request = Enter | Progress | Drive | Adopt | Ask | AfterWrite
Procedure = Generator[Request | None, Any, Result]


class NullingFailed(Exception):
    """A procedure cannot go on. The message is for the operator."""


@dataclass(frozen=True)
class Context:
    rig: Rig
    period: float
    now: Callable[[], float]  # seconds, by the count of samples
    gate: Gate
    field: FieldEstimate
    sensors: SensorArray
    journal: Journal

    @property
    def references(self) -> References:
        return self.field.references

    @property
    def lag(self) -> float:
        """How long readings take to follow the field. Waits are multiples of it."""
        measured = self.field.calibration.reading_lag_s if self.field.calibration else 0.0
        return max(measured, self.rig.nulling.reading_lag_s)

    def coil_names(self, indices: Iterable[int]) -> str:
        return listed([self.rig.coils[index].name for index in indices])

    def wait(self, seconds: float) -> Procedure[None]:
        end = self.now() + seconds
        while self.now() < end:
            yield None

    def reach(self, currents: Array) -> Procedure[None]:
        target = self.gate.within_limits(currents)
        yield Drive(target)
        while (self.gate.currents != target).any():
            yield None

    def begin_zeroing(self, sensors: Sequence[int]) -> None:
        self.sensors.ask(SensorAction.START_ZEROING, sensors)
        self.references.begin_zeroing()

    def await_zeroing(self) -> Procedure[None]:
        """Until the sensors have confirmed it: before that they give no readings."""
        yield from self.wait(2 * self.period)  # until the request has gone and a report has come
        if self.sensors.pending:
            while self.sensors.pending:
                yield None
            self.references.begin_zeroing()

    def next_reading(self) -> Procedure[tuple[Array, Array]]:
        """The references' next wide-range reading, and the mean currents while it was awaited."""
        end = self.now() + _READING_TIMEOUT_S
        total, count = np.zeros_like(self.gate.currents), 0
        while self.now() < end:
            yield None
            total += self.gate.currents
            count += 1
            if not self.field.sufficient:
                break
            if self.references.new_reading is not None:
                return self.references.new_reading, total / count
        raise NullingFailed(
            f"Too few references are working: {self.references.describe_unusable()}. "
            "Check their cables and power."
        )

    def mean_signal(self, seconds: float) -> Procedure[Array]:
        """Of the references' analogue outputs, over at least one block."""
        count = max(1, round(seconds / self.period))
        total = np.zeros(len(self.references.names))
        for _ in range(count):
            yield None
            total += self.references.analogue
        return total / count


def listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
