"""Averages trials as they arrive, in a thread of its own so that the traces keep moving. No Qt."""

import threading
from dataclasses import replace

from opmctl.console.link import Link, Run
from opmctl.messages.channels import Block
from opmctl.messages.states import State
from opmctl.signal.live_cleaning import LiveCleaning
from opmctl.signal.responses import Response, Responses
from opmctl.signal.trigger_lines import LineWatcher, pulses

_EVERY_S = 0.25
_OVERLAP_S = 0.02  # so that the lines of one code are seen together


class LiveAverages:
    """From the newest sample on, or from where a seek has led."""

    def __init__(self, run: Run, band: str, start: int) -> None:
        self._run, self._done, layout = run, start, run.info.layout
        self._responses = Responses(LiveCleaning(layout, run.info.cleaning), band)
        self._rows = layout.picks("trigger")
        # So short a stretch cannot show which level a line rests at.
        lines = (layout.channels[row] for row in self._rows)
        self._lines = replace(
            layout, channels=tuple(replace(c, active_low=bool(c.active_low)) for c in lines)
        )
        self._bad = frozenset[str]()
        self.results: dict[str, Response] = {}

    def update(self) -> None:
        history, bad = self._run.history, frozenset(self._run.status.bad)
        # What is spoilt is known only as far as the last status goes.
        end = min(history.end, self._run.status.samples)
        for name, onset in self._onsets(end):
            self._responses.add(name, onset)
        if self._responses.advance(end, history.read_sound, bad) or bad != self._bad:
            self.results, self._bad = self._responses.results(bad), bad

    def _onsets(self, end: int) -> list[tuple[str, int]]:
        history, lines = self._run.history, self._lines
        overlap = max(round(_OVERLAP_S * history.sfreq), 4)
        start, first, last = max(self._done - overlap, history.start), self._done, end - overlap
        if not self._rows or last <= max(first, start):
            return []
        self._done, watcher = last, LineWatcher(lines)
        watcher.update(Block(0, history.read(self._rows, start, end).astype(float)))
        found = pulses(watcher.lines(), lines, end - start)
        return [(p.name, start + p.start) for p in found if first <= start + p.start < last]


class Averager:
    """It starts afresh with each recording, so that two people's trials are never mixed."""

    def __init__(self, link: Link) -> None:
        self._link, self.band = link, "beta"
        self.results: dict[str, Response] = {}
        self.fault = ""
        self._resets = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="averages", daemon=True)
        self._thread.start()

    def reset(self) -> None:
        self._resets += 1

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _run(self) -> None:
        averages, source, wanted = None, None, None
        while not self._closing.wait(_EVERY_S):
            if not (run := self._link.run):
                continue
            status, history = run.status, run.history
            if status.state == State.ZEROING and not status.recording:  # as for the next person
                self.reset()
            now = (run, history.seeks), (status.last_recording, self.band, self._resets)
            if averages is None or now != (source, wanted):
                start = history.end if now[0] == source else history.start
                if status.recording and (not wanted or wanted[0] != status.last_recording):
                    start = status.samples - round((status.recorded_s or 0) * status.sfreq)
                averages, self.fault = LiveAverages(run, self.band, start), ""
                source, wanted = now
            try:
                averages.update()
            except Exception as error:  # noqa: BLE001 - a stale average must not pass for a live one
                self.fault = f"A fault in opmctl: {error!r}. Please report it."
            self.results = averages.results
