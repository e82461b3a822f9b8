"""The sensors as the controller knows them: their states, and what it wants them to do."""

from collections.abc import Collection, Mapping, Sequence

from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorAction, SensorReport, SensorState
from opmctl.rig.schema import Rig


class Roster:
    def __init__(self, rig: Rig, journal: Journal) -> None:
        self._sensors = rig.sensors
        self._has_coils = bool(rig.coils)
        self._journal = journal
        self._problems: dict[int, str] = {}
        self._unreliable: Mapping[int, str] = {}
        self._bad: set[int] = set()
        self._reviewed: object = None
        self._requests: list[tuple[SensorAction, Sequence[int]]] = []
        self.everyone = range(len(rig.sensors))
        self.states = (SensorState.READY,) * len(rig.sensors)
        self.warmth = 1.0
        self.pending = False  # whether any has yet to start or stop zeroing
        self.marked_by_operator: Collection[str] = ()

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
                if problem := report.problems.get(index):
                    self._journal.alarm(f"sensor {name}", f"Sensor {name} {problem}")
                else:
                    self._journal.clear(f"sensor {name}")
            self._problems = dict(report.problems)
        if report.alarm:
            self._journal.alarm("sensors", report.alarm)
        else:
            self._journal.clear("sensors")
        for message in report.notices:
            self._journal.note("notice", message=message)
        self.states, self.warmth, self.pending = report.states, report.warmth, bool(report.pending)
        self._unreliable = report.unreliable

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
            channels = [
                name
                for sensor in (self._sensors[index] for index in sorted(sensors))
                for name in map(sensor.channel_name, sensor.axes)
                if name not in self.marked_by_operator
            ]
            if channels:
                self._journal.note("bad", channels=channels, bad=is_bad)
        self._bad = bad
        # Where there is a room to null, doing so is the next step anyway.
        self._report(unreliable if nulled or (resting and not self._has_coils) else {})

    def _report(self, unreliable: Mapping[int, str]) -> None:
        names: dict[str, list[str]] = {}
        for index, why in unreliable.items():
            names.setdefault(why, []).append(self._sensors[index].name)
        if not names:
            return self._journal.clear("uncalibrated")
        listed = "; ".join(f"{', '.join(some)} ({why})" for why, some in names.items())
        self._journal.alarm("uncalibrated", f'Marked bad: {listed}. Run "opmctl zero".')
