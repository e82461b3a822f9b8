"""The connection to the daemon. It lives in two threads, so that the window never waits."""

import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from opmctl.console.history import History
from opmctl.errors import OpmctlError
from opmctl.messages.channels import Block
from opmctl.messages.events import Event, typed
from opmctl.messages.info import Info
from opmctl.messages.states import RESTING
from opmctl.messages.status import LogEntry, RunInfo, Status
from opmctl.stream.client import Client

STALE_S = 1.0

Command = Callable[[Client], object]


@dataclass(eq=False)
class Run:
    """All that is known of one run of the daemon."""

    info: Info
    history: History
    status: Status
    log: list[LogEntry] = field(default_factory=list)
    recordings: list[RunInfo] = field(default_factory=list)
    missed: int = 0  # samples that did not reach this console


class Link:
    def __init__(self, connect: Callable[[float], Client]) -> None:
        """`connect` makes a client with the given time-out."""
        self.run: Run | None = None
        self.refusals: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.clock: Callable[[], float] = time.monotonic
        self._status_at = self._block_at = -STALE_S
        self._commands: queue.SimpleQueue[Command | None] = queue.SimpleQueue()
        self._closing = False
        self._threads = [
            threading.Thread(target=self._listen, args=(connect(STALE_S),), daemon=True),
            threading.Thread(target=self._command, args=(connect(5.0),), daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    @property
    def connected(self) -> bool:
        return self.run is not None and self.clock() - self._status_at < STALE_S

    @property
    def silence(self) -> float:
        """Seconds since the last samples."""
        return self.clock() - self._block_at

    def send(self, command: Command) -> None:
        self._commands.put(command)

    def close(self) -> None:
        self._closing = True
        self._commands.put(None)
        for thread in self._threads:
            thread.join()

    def _command(self, client: Client) -> None:
        with client:
            while (command := self._commands.get()) and not self._closing:
                try:
                    command(client)
                except OpmctlError as error:
                    self.refusals.put(str(error))

    def _listen(self, client: Client) -> None:
        with client:
            while not self._closing:
                # A time-out or a restart: either way, ask again who is there.
                with contextlib.suppress(OpmctlError):
                    self._follow(client)

    def _follow(self, client: Client) -> None:
        stream = client.stream()
        if (first := next(stream, None)) is None:
            return
        info, run, log_count, runs_changed = Info.from_json(client.info()), self.run, None, 0
        if run is None or run.info.run != info.run:
            status = Status.from_json(client.status())
            run = Run(info, History(len(info.channels), info.sfreq), status)
            if status.playback:
                run.history.time_offset = status.playback.position_s - status.seconds
        self.run, scalp = run, set(info.layout.names("meg"))
        for item in itertools.chain([first], stream):
            if self._closing:
                return
            if isinstance(item, Block):
                run.history.add(item)
                run.missed += item.gap
                self._block_at = self.clock()
            elif isinstance(item, Event):
                run.history.note(typed(item))
            else:
                status = Status.from_json(item)
                if status.log_count != log_count:
                    run.log = [LogEntry.from_json(entry) for entry in client.log()]
                if status.runs_changed != runs_changed:
                    run.recordings = [RunInfo.from_json(each) for each in client.runs()]
                if status.state not in RESTING or (scalp - {*status.bad}) & {*status.saturated}:
                    run.history.spoil(min(run.status.samples, status.samples), status.samples + 1)
                log_count, runs_changed = status.log_count, status.runs_changed
                run.status, self._status_at = status, self.clock()
