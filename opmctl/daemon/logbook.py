"""The events that an operator wants to read."""

import logging
from collections import deque
from datetime import datetime
from pathlib import Path

from opmctl.errors import some_of
from opmctl.messages import events
from opmctl.messages.events import AnyEvent
from opmctl.messages.status import LogEntry

log = logging.getLogger(__name__)

_SATURATION_EVERY_S = 10.0


class Logbook:
    """Goes to the terminal, and is kept so that every console shows the same, however late."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self.entries: deque[LogEntry] = deque(maxlen=200)
        self.count = 0
        self._quiet_until = 0.0

    def note(self, event: AnyEvent, saturation_matters: bool = False) -> None:
        warning = _warning(event)
        if isinstance(event, events.SaturationStart) and saturation_matters:
            if event.sample < self._quiet_until:  # a nodding head would fill the log
                return
            self._quiet_until = event.sample + _SATURATION_EVERY_S * self._sfreq
            warning = f"Saturated: {some_of(event.channels, 5)}"
        if line := warning or _news(event, brief=False):
            level = logging.WARNING if warning else logging.INFO
            log.log(level, "%7.1f s  %s", event.sample / self._sfreq, line)
            text = warning or _news(event, brief=True) or ""
            now = datetime.now().astimezone().isoformat(timespec="seconds")
            self.entries.append(LogEntry(event.sample, now, bool(warning), text[:500]))
            self.count += 1


def _warning(event: AnyEvent) -> str | None:
    match event:
        case events.Alarm():
            return f"ALARM: {event.message}"
        case events.Notice():
            return event.message
        case events.CalibrationStale():
            return "The stored calibration no longer fits the coils."
        case events.Prompted():
            return f'YOUR TURN: {event.text} (Use "opmctl confirm".)'
        case events.Resumed():
            return "Carrying on with the coil currents that the last run left."
        case events.CutOff(path):
            return f"The run {Path(path).name} was cut off. What it recorded until then is kept."
        case events.Gap():
            return f"Lost {event.n_samples} samples."
    return None


def _news(event: AnyEvent, brief: bool) -> str | None:
    """A console has little room, and shows the state in words everywhere else."""
    match event:
        case events.StateChange(state):
            return state.words if brief else str(state)
        case events.AlarmCleared(name):
            return f"Alarm cleared: {name}"
        case events.CoilsMoved():
            return f"Moved the field by {event.size_nT:.2f} nT"
        case events.Bad(channels, bad):
            return f"Marked {'bad' if bad else 'good'}: {some_of(channels, 5)}"
        case events.Seek(position_s):
            return f"Playing from {position_s:.1f} s"
        case events.NulledAtHead(before, rms, sd):
            return f"Nulled at the head: about {rms:.2f} ± {sd:.2f} nT, from {before:.2f}"
        case events.MapApplied():
            return "Applied a field map"
        case events.Mark(text):
            return f"Mark: {text!r}"
        case events.RecordingStart(path):
            return f"Recording to {Path(path).name if brief else path}"
        case events.RecordingStop(path):
            return f"Closed {Path(path).name if brief else path}"
    return None
