"""The sensors as the controller knows them: their states, and what it wants them to do."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import CommandRefused
from opmctl.messages.events import Bad, Notice, bad_after
from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorAction, SensorReport, SensorState
from opmctl.messages.status import AlarmName, sensor_alarm
from opmctl.nulling.estimate.convergence import Convergence
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import reference_rows


class SensorArray:
    def __init__(self, rig: Rig, journal: Journal, report: SensorReport) -> None:
        self._sensors = rig.sensors
        self._has_coils = bool(rig.coils)
        self._journal = journal
        self._problems: dict[int, str] = {}
        self._unreliable: Mapping[int, str] = {}
        self._bad: set[int] = set()
        self._reviewed: object = None
        self._requests: list[tuple[SensorAction, Sequence[int]]] = []
        self.everyone = range(len(rig.sensors))
        self.marked = frozenset[str]()  # by the operator
        self.convergence = Convergence(len(report.applied), reference_rows(rig))
        self.samples: Array = np.zeros((len(report.applied), 0))  # the newest, of every channel
        self.observe(report)

    def ask(self, action: SensorAction, sensors: Sequence[int] | None = None) -> None:
        self._requests.append((action, self.everyone if sensors is None else sensors))

    def take_requests(self) -> list[tuple[SensorAction, Sequence[int]]]:
        requests, self._requests = self._requests, []
        return requests

    def named(self, *states: SensorState) -> list[str]:
        pairs = zip(self._sensors, self.states, strict=True)
        return [sensor.name for sensor, state in pairs if state in states]

    def observe(self, report: SensorReport) -> None:
        """A sensor that fails is named. The others go on."""
        if report.problems != self._problems:
            for index in sorted({*self._problems, *report.problems}):
                name = self._sensors[index].name
                problem = report.problems.get(index)
                self._journal.set_alarm(sensor_alarm(name), problem and f"Sensor {name} {problem}")
            self._problems = dict(report.problems)
        self._journal.set_alarm(AlarmName.SENSORS, report.alarm)
        for message in report.notices:
            self._journal.note(Notice(message))
        self.states, self.warmth, self._unreliable = report.states, report.warmth, report.unreliable
        self.pending = bool(report.pending)  # whether any has yet to start or stop zeroing

    def mark(self, channels: Sequence[str], bad: bool) -> frozenset[str]:
        """For the operator. Returns all that they have marked bad."""
        if not bad and (unfit := [name for name in self._channels(self._bad) if name in channels]):
            raise CommandRefused(
                f'{", ".join(unfit)} cannot be good until zeroed and calibrated. Run "opmctl zero".'
            )
        self._journal.note(event := Bad(list(channels), bad))
        self.marked = bad_after([event], self.marked)
        return self.marked

    def mark_bad(self, resting: bool, nulled: bool) -> None:
        """A sensor is bad from when it fails, or is left uncalibrated, until it is calibrated.

        In the middle of a procedure, or cold before the first one, it is not expected to be.
        """
        if (inputs := (self.states, self._unreliable, resting, nulled)) == self._reviewed:
            return
        self._reviewed = inputs
        failed = {i for i in self.everyone if self.states[i] == SensorState.FAILED}
        unreliable = {
            i: why
            for i, why in self._unreliable.items()
            if i not in failed
            and (i in self._bad or nulled or (resting and self.states[i] == SensorState.READY))
        }
        bad = failed | set(unreliable)
        for sensors, is_bad in ((bad - self._bad, True), (self._bad - bad, False)):
            if channels := [name for name in self._channels(sensors) if name not in self.marked]:
                self._journal.note(Bad(channels, is_bad))
        self._bad = bad
        # Where there is a room to null, doing so is the next step anyway.
        self._report(unreliable if nulled or (resting and not self._has_coils) else {})

    def _channels(self, indices: Iterable[int]) -> list[str]:
        sensors = (self._sensors[index] for index in sorted(indices))
        return [sensor.channel_name(label) for sensor in sensors for label in sensor.axes]

    def _report(self, unreliable: Mapping[int, str]) -> None:
        names: dict[str, list[str]] = {}
        for index, why in unreliable.items():
            names.setdefault(why, []).append(self._sensors[index].name)
        if not names:
            return self._journal.clear(AlarmName.UNCALIBRATED)
        listed = "; ".join(f"{', '.join(some)} ({why})" for why, some in names.items())
        self._journal.alarm(AlarmName.UNCALIBRATED, f'Marked bad: {listed}. Run "opmctl zero".')
