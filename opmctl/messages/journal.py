"""Collects events until someone takes them, and keeps track of which alarms stand."""

from opmctl.messages.events import Event


class Journal:
    def __init__(self) -> None:
        self.sample = 0  # stamped on what is noted next
        self.alarms: dict[str, str] = {}
        self._events: list[Event] = []

    def note(self, kind: str, **details: object) -> None:
        self._events.append(Event(self.sample, kind, details))

    def alarm(self, name: str, message: str) -> None:
        """Raise an alarm, unless it already stands with this message."""
        if self.alarms.get(name) != message:
            self.alarms[name] = message
            self.note("alarm", name=name, message=message)

    def clear(self, name: str) -> None:
        if self.alarms.pop(name, None) is not None:
            self.note("alarm_cleared", name=name)

    def take(self) -> list[Event]:
        events, self._events = self._events, []
        return events
