"""What the stages of nulling work with.

A stage is a generator that yields once a block, so that it reads from top to bottom like the lab
procedure that it is, and can be abandoned between any two blocks. With `yield AFTER_WRITE` it is
resumed within the same block, for work that the coils should not wait for.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import CommandRefused
from opmctl.fields.terms import is_gradient
from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorAction, SensorState
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.control.gate import Gate
from opmctl.nulling.estimate.field import Decoupler
from opmctl.nulling.estimate.references import References
from opmctl.nulling.estimate.sensors import Roster
from opmctl.nulling.masks import every
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import reference_patterns
from opmctl.units import NANO

Result = TypeVar("Result")
Stage = Generator[Any, None, Result]  # it yields nothing, or AFTER_WRITE
AFTER_WRITE = True

_READING_TIMEOUT_S = 3.0


class State(StrEnum):
    OFF = "off"
    WARMING = "warming"
    WAITING = "waiting"
    CHECKING = "checking"
    MEASURING = "measuring"
    NULLING = "nulling"
    ZEROING = "zeroing"
    CALIBRATING = "calibrating"
    VERIFYING = "verifying"
    SHIFTING = "shifting"
    SETTLING = "settling"
    HOLD = "hold"
    TRACK = "track"
    MANUAL = "manual"
    RAMPING = "ramping"
    FAULT = "fault"


class NullingFailed(Exception):
    """A stage cannot go on. The message is for the operator."""


@dataclass(frozen=True)
class Prompt:
    """A step that the operator has to take, and the channels whose readings they may give."""

    text: str
    channels: tuple[str, ...] = ()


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
        self.roster = Roster(rig, journal)
        # Where a field map wants the references, as the currents that would move them there.
        self.set_point: Array = np.zeros(len(rig.coils))
        self.injected: Array | None = None  # test currents, on top of those that are wanted
        self.changed_at = 0  # the sample at which the references' zeros or set-point last moved
        self.gains = rig.nulling.track
        self.prompt: Prompt | None = None
        self._answer: Mapping[str, float] = {}

        self.patterns = reference_patterns(rig)
        self.expected = self.patterns * [coil.strength for coil in rig.coils]
        self.tolerances = tolerances(rig)
        self.calibration: Calibration | None = None
        self.decoupler = Decoupler(self.patterns, self.expected, self.references.usable)

    def enter(self, state: State) -> None:
        self.progress = 0.0
        if state != self.state:
            self.state = state
            self.journal.note("state", state=str(state))

    def adopt(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.references.signs = calibration.signs
        self.decoupler = Decoupler(self.patterns, calibration.matrix, self.references.usable)

    def forget_calibration(self) -> None:
        self.calibration, self.set_point = None, np.zeros_like(self.set_point)
        self.decoupler = Decoupler(self.patterns, self.expected, self.references.usable)

    def announce(self, calibration: Calibration) -> None:
        """Adopt a calibration that is worth storing."""
        self.adopt(calibration)
        self.journal.note("calibration", calibration=calibration.model_dump(), measured=True)

    def steer_by_usable(self) -> None:
        usable = self.references.usable
        if usable.tobytes() != self.decoupler.usable.tobytes():
            self.decoupler = Decoupler(self.patterns, self.decoupler.matrix, usable)

    def report_unusable(self) -> None:
        if self.state not in (State.HOLD, State.TRACK) or every(self.references.usable):
            return self.journal.clear("references")
        outcome = (
            "The others suffice."
            if self.decoupler.sufficient
            else 'Too few are left, so the coils are held. If it stays so, run "opmctl null start".'
        )
        dropped = self.references.describe_unusable()
        self.journal.alarm("references", f"References dropped: {dropped}. {outcome}")

    @property
    def can_steer(self) -> bool:
        return self.references.field is not None and self.decoupler.sufficient

    def error(self) -> Array:
        """The current by which each coil is too high now. Only while it `can_steer`."""
        assert self.references.field is not None
        return self.decoupler.error(self.references.field) - self.set_point

    def excess(self, error: Array) -> float:
        """The worst term, in tolerances."""
        return float(np.abs(self.decoupler.as_terms(error) / self.tolerances).max())

    @property
    def lag(self) -> float:
        """How long field-zero readings take to follow the field. Waits are multiples of it."""
        measured = self.calibration.reading_lag_s if self.calibration else 0.0
        return max(measured, self.rig.nulling.reading_lag_s)

    @property
    def references_by_hand(self) -> bool:
        states = self.roster.states
        return any(states[sensor] == SensorState.MANUAL for sensor in self.references.sensors)

    def begin_zeroing(self, sensors: Sequence[int]) -> None:
        self.roster.ask(SensorAction.START_ZEROING, sensors)
        self.changed_at = self.journal.sample
        if not self.references_by_hand:
            self.references.begin_zeroing()

    def await_zeroing(self) -> Stage[None]:
        """Until the sensors have confirmed it: before that they give no readings."""
        yield from self.wait(2 * self.period)  # until the request has gone and a report has come
        if self.roster.pending:
            while self.roster.pending:
                yield
            if not self.references_by_hand:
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
            if not self.decoupler.sufficient:
                break
            if self.references.new_reading is not None:
                return self.references.new_reading, total / count
        raise NullingFailed(
            f"Too few references are working: {self.references.describe_unusable()}. "
            "Check their cables and power."
        )

    def ask(self, text: str, channels: Sequence[str] = ()) -> Stage[Mapping[str, float]]:
        """Wait for the operator. Returns a reading in nT for each of `channels`, or for none."""
        self.enter(State.WAITING)
        self.prompt = Prompt(text, tuple(channels))
        self.journal.note("prompt", text=text, channels=list(channels))
        while self.prompt:
            yield
        return self._answer

    def answer(self, nanotesla: Mapping[str, float]) -> None:
        if self.prompt is None:
            raise CommandRefused("Nothing is waiting to be confirmed.")
        if nanotesla and set(nanotesla) != set(self.prompt.channels):
            wanted = ", ".join(self.prompt.channels)
            raise CommandRefused(
                f"Give a reading for each of {wanted}, or none." if wanted else "Give no readings."
            )
        self._answer, self.prompt = nanotesla, None


def tolerances(rig: Rig) -> Array:
    """How much may be left in each coil's term, in T or T/m."""
    field, gradient = rig.nulling.tolerance_nT, rig.nulling.tolerance_nT_per_m
    return np.array([gradient if is_gradient(coil.term) else field for coil in rig.coils]) * NANO
