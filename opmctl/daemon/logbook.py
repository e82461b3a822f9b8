"""The events that an operator at a terminal wants to read."""

import logging

from opmctl.common.data import Event

log = logging.getLogger(__name__)

_LINES = {
    "state": (logging.INFO, "{state}"),
    "calibration_stale": (logging.WARNING, "The stored calibration no longer fits the coils."),
    "alarm": (logging.WARNING, "ALARM: {message}"),
    "alarm_cleared": (logging.INFO, "Alarm cleared: {name}"),
    "prompt": (logging.WARNING, 'YOUR TURN: {text} (Use "opmctl confirm".)'),
    "resumed": (logging.WARNING, "Carrying on with the coil currents that the last run left."),
    "gap": (logging.WARNING, "Lost {n_samples} samples."),
    "mark": (logging.INFO, "Mark: {text!r}"),
    "recording_start": (logging.INFO, "Recording to {path}"),
    "recording_stop": (logging.INFO, "Closed {path}"),
}


def log_event(event: Event, sfreq: float) -> None:
    if event.kind in _LINES:
        level, line = _LINES[event.kind]
        log.log(level, "%7.1f s  %s", event.sample / sfreq, line.format(**event.details))
