"""One pass over a recording for its trigger lines, and a second if some are not TTL."""

import logging
from dataclasses import dataclass

from opmctl.recording.base import Progress, Recording, chunks
from opmctl.signal.trigger_lines import MOST_BITS, Line, LineWatcher, Pulse, has_combined, pulses

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Triggers:
    lines: list[Line]
    pulses: list[Pulse]
    finished: bool  # they came from a FIF in which MNE finds the events as it is

    @property
    def need_combining(self) -> bool:
        wires = [line for line in self.lines if not line.coded]
        return bool(wires) and not (self.finished or has_combined(self.lines))


def read_triggers(recording: Recording, progress: Progress | None = None) -> Triggers:
    layout = recording.layout
    if not layout.picks("trigger"):
        return Triggers([], [], finished=False)
    watcher = _watch(recording, LineWatcher(layout), progress)
    if levels := watcher.odd_levels():
        for name, (_, rise) in levels.items():
            log.warning("%s does not have TTL's levels. It is taken to rise at %.2f V.", name, rise)
        watcher = _watch(recording, LineWatcher(layout, levels), None)
    lines = watcher.lines()
    finished = (
        bool(layout.fif_info) and watcher.digital and (len(lines) == 1 or has_combined(lines))
    )
    for name in watcher.bipolar:
        log.warning("%s is no logic signal, but as a trigger it keeps only its on and off.", name)
    for name in sorted(watcher.overfull):
        log.warning("%s changes over a million times. What comes after that is left out.", name)
    guessed = [
        x for x in lines if x.inverted and x.channel.active_low is None and len(x.starts) > 1
    ]
    if guessed and not finished:
        names = ", ".join(line.channel.name for line in guessed)
        log.warning("These rest high, so they are taken as active-low, and turned over: %s.", names)
    if len(lines) > MOST_BITS:
        log.warning(
            "STI101 holds only the first %d of the %d trigger lines.", MOST_BITS, len(lines)
        )
    return Triggers(lines, pulses(lines, layout, recording.n_samples), finished)


def _watch(recording: Recording, watcher: LineWatcher, progress: Progress | None) -> LineWatcher:
    for block in chunks(recording, progress):
        watcher.update(block)
    return watcher
