"""What a sensor has said of itself, in either dialect.

Triaxial firmware 2.20 mentions the laser only while it is locked, and sends the on-board fields
only while zeroing. Other firmware may be talkative, and repeat everything in every report.
"""

import math
from collections.abc import Mapping

from opmctl.devices.quspin import lines, messages
from opmctl.devices.quspin.lines import CoilField, Indicator, Line, Message, Sample

_REPORTS_TO_LAPSE = 5  # without an indicator; fewer could be a run of damaged lines


class Status:
    def __init__(self, now: float) -> None:
        self._parser = lines.Parser()
        self._lights: dict[int, tuple[bool, int]] = {}  # with the report that each came in
        self._reports = 0
        self._idle_fields = 0
        self.heard_at = now
        self.reported_at = self.streamed_at = -math.inf
        self.busy = False  # in auto start or calibration, when it drops commands
        self.zeroing = False
        self.talkative = False

    def feed(self, data: bytes, now: float) -> list[Line]:
        heard = self._parser.feed(data)
        for line in heard:
            self.heard_at = now
            match line:
                case Indicator(number, on):
                    self._take_indicator(number, on, now)
                case CoilField():
                    self._idle_fields = 0 if self.zeroing else self._idle_fields + 1
                    # More than two reports' worth, since a change of mode falls inside one.
                    self.talkative |= self._idle_fields > 6
                case Sample():
                    self.streamed_at = now
                case Message(text):
                    self._take_message(text)
        return heard

    def light(self, number: int) -> bool | None:
        """Off once it is no longer repeated. None until there have been reports enough to tell."""
        on, report = self._lights.get(number, (None, 0))
        return on if self._reports - report < _REPORTS_TO_LAPSE else False

    @property
    def master_light(self) -> bool | None:
        """As it was sent. The dialects disagree on which way round it is."""
        known = lines.MASTER in self._lights and self._reports >= _REPORTS_TO_LAPSE
        return self._lights[lines.MASTER][0] if known else None

    def _take_indicator(self, number: int, on: bool, now: float) -> None:
        if number == lines.TEMPERATURE_LOCK:  # which every report has
            self._reports += 1
            self.reported_at, self.busy = now, False
        elif number == lines.FIELD_ZERO:
            self.zeroing = on
        self._lights[number] = on, self._reports

    def _take_message(self, text: str) -> None:
        if messages.AUTO_START.match(text) or messages.CALIBRATION_ROUND.search(text):
            self.busy = True
        elif messages.ZEROING_ON.match(text):
            self.zeroing = True
        elif messages.ZEROING_OFF.match(text):
            self.zeroing = False


def master_problem(heard: Mapping[str, Status], n_sensors: int) -> str | None:
    """One sensor has to give the others their modulation signal."""
    lights = {name: s.master_light for name, s in heard.items() if s.master_light is not None}
    masters = [name for name, on in lights.items() if not on]
    if lights and all(heard[name].talkative for name in lights):
        # QuSpin's command list has it the other way round, so either may be right for these.
        listed = [name for name, on in lights.items() if on]
        masters = min(listed, masters, key=lambda names: (len(names) != 1, len(names)))
    mend = "Exactly one must be: set that in QuSpin's own program."
    if len(masters) > 1:
        return f"The sensors {', '.join(masters)} are each set as master. {mend}"
    if not masters and len(lights) == n_sensors:  # or it may be one that has not been heard
        return f"No sensor is set as master. {mend}"
    return None
