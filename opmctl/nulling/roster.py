"""The sensors as the controller knows them: their states, and what it wants them to do."""

from collections.abc import Sequence

from opmctl.common.journal import Journal
from opmctl.common.sensors import SensorAction, SensorReport, SensorState
from opmctl.rig.schema import Rig


class Roster:
    def __init__(self, rig: Rig, journal: Journal) -> None:
        self._sensors = rig.sensors
        self._journal = journal
        self._problems: dict[int, str] = {}
        self._requests: list[tuple[SensorAction, Sequence[int]]] = []
        self.everyone = range(len(rig.sensors))
        self.states = (SensorState.READY,) * len(rig.sensors)
        self.warmth = 1.0

    def ask(self, action: SensorAction, sensors: Sequence[int] | None = None) -> None:
        self._requests.append((action, self.everyone if sensors is None else sensors))

    def take_requests(self) -> list[tuple[SensorAction, Sequence[int]]]:
        requests, self._requests = self._requests, []
        return requests

    def named(self, *states: SensorState) -> list[str]:
        pairs = zip(self._sensors, self.states, strict=True)
        return [sensor.name for sensor, state in pairs if state in states]

    def observe(self, report: SensorReport) -> None:
        """A sensor that fails is named and marked bad. The others go on."""
        if report.states != self.states:
            for sensor, was, now in zip(self._sensors, self.states, report.states, strict=True):
                if (was == SensorState.FAILED) != (now == SensorState.FAILED):
                    channels = [sensor.channel_name(label) for label in sensor.axes]
                    self._journal.note("bad", channels=channels, bad=now == SensorState.FAILED)
        if report.problems != self._problems:
            for index in sorted({*self._problems, *report.problems}):
                name = self._sensors[index].name
                if problem := report.problems.get(index):
                    self._journal.alarm(f"sensor {name}", f"Sensor {name} {problem}")
                else:
                    self._journal.clear(f"sensor {name}")
            self._problems = dict(report.problems)
        self.states, self.warmth = report.states, report.warmth
