"""The events that an operator wants to read."""

import logging
from collections import deque
from datetime import datetime
from pathlib import Path

from opmctl.aliases import Json
from opmctl.messages.events import Event
from opmctl.messages.states import in_words

log = logging.getLogger(__name__)

_LINES = {
    "state": (logging.INFO, "{state}"),
    "calibration_stale": (logging.WARNING, "The stored calibration no longer fits the coils."),
    "alarm": (logging.WARNING, "ALARM: {message}"),
    "alarm_cleared": (logging.INFO, "Alarm cleared: {name}"),
    "prompt": (logging.WARNING, 'YOUR TURN: {text} (Use "opmctl confirm".)'),
    "resumed": (logging.WARNING, "Carrying on with the coil currents that the last run left."),
    "notice": (logging.WARNING, "{message}"),
    "gap": (logging.WARNING, "Lost {n_samples} samples."),
    "mark": (logging.INFO, "Mark: {text!r}"),
    "recording_start": (logging.INFO, "Recording to {path}"),
    "recording_stop": (logging.INFO, "Closed {path}"),
}


class Logbook:
    """Goes to the terminal, and is kept so that every console shows the same, however late."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self.entries: deque[Json] = deque(maxlen=200)
        self.count = 0

    def note(self, event: Event) -> None:
        if event.kind in _LINES:
            level, line = _LINES[event.kind]
            details = dict(event.details)
            log.log(level, "%7.1f s  %s", event.sample / self._sfreq, line.format(**details))
            # A console has little room, and shows the state in words everywhere else.
            details["path"] = Path(details.get("path", "")).name
            text = in_words(details["state"]) if event.kind == "state" else line.format(**details)
            self.count += 1
            self.entries.append(
                {
                    "sample": event.sample,
                    "time": datetime.now().astimezone().isoformat(timespec="seconds"),
                    "alarm": level >= logging.WARNING,
                    "text": text[:500],
                }
            )
