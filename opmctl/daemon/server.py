"""The daemon: takes ticks from the control thread to clients and disk, and commands back."""

import asyncio
import logging
import math
from collections.abc import Coroutine
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from opmctl.aliases import Json
from opmctl.daemon.background import in_thread
from opmctl.daemon.commands import answer
from opmctl.daemon.live_cleaning import LiveCleaning
from opmctl.daemon.logbook import Logbook
from opmctl.daemon.monitor import Monitor
from opmctl.daemon.recorder import cut_at
from opmctl.daemon.recordings import Recordings
from opmctl.errors import CommandRefused, OpmctlError, suggest
from opmctl.loop.calibration_file import save_calibration
from opmctl.loop.control_thread import ControlThread, Order
from opmctl.loop.source import Source, Tick
from opmctl.messages.events import Event
from opmctl.recording.manifest import Label
from opmctl.stream import protocol
from opmctl.stream.sockets import Endpoint, Request, Sockets
from opmctl.textfiles.background_writes import BackgroundWrites, finish_writes

log = logging.getLogger(__name__)

_STATUS_INTERVAL_S = 0.1
_ORDER_TIMEOUT_S = 3.0
_REQUESTS_AT_ONCE = 32
_SUBSCRIBER_BACKLOG_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Options:
    port: int = protocol.DEFAULT_PORT
    data_folder: Path = Path("recordings")
    record: Label | None = None  # record from sample 0, under this label
    duration: float | None = None
    calibration_path: Path | None = None
    wait_for_client: float = 0.0  # at most this many seconds, before the first block
    listen: str | None = None  # an address besides loopback, which needs keys


class Daemon:
    def __init__(self, source: Source, options: Options) -> None:
        """Takes the ports at once, so that a clash shows before any hardware is started."""
        self._source, self._options = source, options
        self._monitor = Monitor(source.layout, source.rig)
        if source.rig:
            self._monitor.nulling = source.live.controller.status()
        sfreq = source.layout.sfreq
        self._end = math.inf if options.duration is None else round(options.duration * sfreq)
        self._control = ControlThread(source, self._end, self._wake)
        self.desk = Recordings(source, self._monitor, options.data_folder, self._announce)
        self._cleaning = LiveCleaning(source.layout, source.rig)
        self._logbook = Logbook(sfreq)
        self._calibration_writes = BackgroundWrites()
        self._news = asyncio.Event()
        self._stop_asked = False
        self._loop: asyncio.AbstractEventLoop | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._marked_bad: set[str] = set()
        self._version = version("opmctl")
        block_bytes = (
            8 * len(source.layout.channels) * (source.rig.block_size if source.rig else 30)
        )
        backlog = min(max(_SUBSCRIBER_BACKLOG_BYTES // block_bytes, 200), 4000)
        self._sockets = Sockets(options.port, backlog, options.listen)
        source.provenance["run"] = self._sockets.run

    @property
    def source(self) -> Source:
        return self._source

    def stop(self) -> Json:
        """Close the recording, ramp the coils down and return from `run`. For any thread."""
        self._stop_asked = True
        self._wake()
        return {}

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        error: BaseException | None = None
        try:
            if self._options.record:
                await self.start_recording(self._options.record)
            for endpoint in self._sockets.endpoints:
                self._spawn(endpoint.check_keys())
                self._spawn(self._take_requests(endpoint))
            self._spawn(self.desk.watch_disk())
            await self._wait_for_client()
            self._spawn(self._send_status())
            self._control.start()
            await self._relay()
        except BaseException as caught:  # noqa: BLE001 - raised again once all is safe
            error = caught
        error = await self._shut_down(error)
        if error:
            raise error

    def info(self) -> Json:
        return {
            **protocol.describe(self._source.layout),
            "coils": self._monitor.coils(),
            "cleaning": self._cleaning.describe(self._monitor.bad),
            "source": self._source.provenance,
            "software": self._version,
            "run": self._sockets.run,
        }

    def status(self) -> Json:
        timing = self._source.live.timing.status() if self._source.rig else None
        status = {**self._monitor.status(), **self.desk.status()}
        return {**status, "loop": timing, "log_count": self._logbook.count}

    def log(self) -> Json:
        return {"entries": list(self._logbook.entries)}

    def acknowledge(self) -> Json:
        self._monitor.acknowledge()
        return self.status()

    def mark(self, text: str) -> Json:
        self._drain()
        self._announce("mark", text=text)
        return {"sample": self._monitor.samples, "recorded": self.desk.recording}

    async def set_bad(self, channels: list[str], bad: bool) -> Json:
        known = self._source.layout.names("meg", "ref")
        for name in channels:
            if name not in known:
                raise CommandRefused(f'There is no sensor channel "{name}". {suggest(name, known)}')
        self._announce("bad", channels=channels, bad=bad)
        marked = self._marked_bad = (self._marked_bad | set(channels)) - set(
            () if bad else channels
        )
        if self._source.rig:
            return await self.order(lambda source: source.live.controller.leave_out(marked))
        return self.status()

    async def order(self, order: Order) -> Json:
        done = asyncio.wrap_future(self._control.submit(order))
        try:
            await asyncio.wait_for(done, _ORDER_TIMEOUT_S)
        except TimeoutError:
            raise CommandRefused("No samples are arriving, so the loop cannot act.") from None
        self._drain()
        return self.status()

    async def start_recording(self, label: Label) -> Json:
        if self._monitor.samples >= self._end > 0:
            raise CommandRefused("The daemon is stopping.")
        return await self.desk.start(label)

    async def stop_recording(self) -> Json:
        self._drain()
        return await self.desk.stop()

    async def _relay(self) -> None:
        while True:
            finished = self._control.finished
            self._drain()
            if finished:
                return
            if self._stop_asked:
                # The ramp down is streamed, but it is no part of the scan.
                self._end = min(self._end, self._monitor.samples)
                self._control.stop()
                # Not after the ramp, because the system may end the process before that is over.
                self.desk.begin_closing()
            if self._source.can_wait:
                await self.desk.wait_for_room()
            await self._news.wait()
            self._news.clear()

    def _drain(self) -> None:
        for tick in self._control.ticks.take():
            self._deliver(tick)

    def _deliver(self, tick: Tick) -> None:
        if tick.block:
            self._sockets.publish_block(tick.block)  # first, as clients are waiting for it
        tick = self._monitor.observe(tick, self.desk.recording)
        if tick.block and self._sockets.cleaned_wanted:
            cleaned = self._cleaning.clean(tick.block, self._monitor.bad)
            self._sockets.publish_block(cleaned, protocol.CLEAN)
        for event in tick.events:
            self._publish(event)
            if event.kind == "calibration" and event.details["measured"]:
                self._store(event.details["calibration"])
            elif event.kind == "gain":
                self._sockets.publish(protocol.INFO, self.info())
        self.desk.put(cut_at(tick, self._end))

    def _announce(self, kind: str, **details: object) -> None:
        event = Event(self._monitor.samples, kind, details)
        self._deliver(Tick(None, [event], self._monitor.nulling))

    def _publish(self, event: Event) -> None:
        self._sockets.publish_event(event)
        self._logbook.note(event)

    def _store(self, calibration: Json) -> None:
        if path := self._options.calibration_path:
            self._calibration_writes.submit(path, lambda: save_calibration(path, calibration))

    def _update_file_alarms(self) -> None:
        for name, writes in (
            ("sidecars", self.desk.sidecar_writes()),
            ("calibration_file", [self._calibration_writes]),
        ):
            problems = [problem for each in writes for problem in each.problems()]
            if problems:
                message = f"{' '.join(problems)} opmctl keeps trying."
                if self._monitor.alarms.get(name) != message:
                    self._announce("alarm", name=name, message=message)
            elif name in self._monitor.alarms:
                self._announce("alarm_cleared", name=name)

    async def _wait_for_client(self) -> None:
        deadline = asyncio.get_running_loop().time() + self._options.wait_for_client
        while asyncio.get_running_loop().time() < deadline and not self._stop_asked:
            if self._greet():
                return await asyncio.sleep(0.05)  # for its other subscriptions to arrive
            await asyncio.sleep(0.01)

    def _greet(self) -> bool:
        """A client that joins late gets a snapshot; after that it sees the changes."""
        if joined := self._sockets.has_new_subscriber():
            self._sockets.publish(protocol.INFO, self.info())
        return joined

    async def _send_status(self) -> None:
        while True:
            self._greet()
            self._update_file_alarms()
            self._sockets.publish(protocol.STATUS, self.status())
            await asyncio.sleep(_STATUS_INTERVAL_S)

    async def _take_requests(self, endpoint: Endpoint) -> None:
        slots = asyncio.Semaphore(_REQUESTS_AT_ONCE)

        async def serve(request: Request) -> None:
            try:
                await endpoint.reply(request, await answer(self, request.body, request.may_control))
            finally:
                slots.release()

        while True:
            await slots.acquire()
            self._spawn(serve(await endpoint.next_request()))
            # At most a thousand a second, so that a flood leaves the interpreter to the loop.
            await asyncio.sleep(0.001)

    async def _shut_down(self, error: BaseException | None) -> BaseException | None:
        try:
            self._control.stop()
            self._control.join()
            await self.desk.finish()
            writes = [*self.desk.sidecar_writes(), self._calibration_writes]
            for problem in await in_thread(lambda: finish_writes(writes)):
                log.error("%s It is left as it is.", problem)
            self._update_file_alarms()
            error = error or self._control.error
            if error is None and (failure := self._monitor.alarms.get("recording")):
                error = OpmctlError(failure)
            self._sockets.publish(protocol.STATUS, self.status())
            ending = {"samples": self._monitor.samples, "error": str(error) if error else None}
            self._sockets.publish(protocol.END, ending)
            return error
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            for each in (*self.desk.sidecar_writes(), self._calibration_writes):
                each.give_up()
            self._loop = None
            self._sockets.close()

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _wake(self) -> None:
        if loop := self._loop:
            loop.call_soon_threadsafe(self._news.set)
