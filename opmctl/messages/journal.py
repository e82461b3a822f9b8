"""Collects events until someone takes them, and keeps track of which alarms stand."""

from opmctl.messages.events import Alarm, AlarmCleared, AnyEvent, KnownEvent


class Journal:
    def __init__(self) -> None:
        self.sample = 0  # stamped on what is noted next
        self.alarms: dict[str, str] = {}
        self._events: list[AnyEvent] = []

    def note(self, event: KnownEvent) -> None:
        self._events.append(event.at(self.sample))

    def alarm(self, name: str, message: str) -> None:
        """Raise an alarm, unless it already stands with this message."""
        if self.alarms.get(name) != message:
            self.alarms[str(name)] = message
            self.note(Alarm(str(name), message))

    def clear(self, name: str) -> None:
        if self.alarms.pop(name, None) is not None:
            self.note(AlarmCleared(str(name)))

    def set_alarm(self, name: str, message: str | None) -> None:
        """For one that stands just while there is a `message`."""
        self.alarm(name, message) if message else self.clear(name)

    def take(self) -> list[AnyEvent]:
        events, self._events = self._events, []
        return events
