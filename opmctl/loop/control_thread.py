"""The thread that runs a source. Nothing else in the daemon can make it wait."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future

from opmctl.errors import CommandRefused
from opmctl.loop.handoff import Handoff
from opmctl.loop.source import Source, Tick
from opmctl.messages.commands import LoopCommand


class ControlThread:
    def __init__(self, source: Source, end_sample: float, wake: Callable[[], object]) -> None:
        """`wake` is called, from this thread, when there is something to take from `ticks`."""
        self.batch = 0  # samples that may gather first, while nothing else happens
        self._woken_at = 0
        self.ticks = Handoff()
        self.finished = False
        self.error: BaseException | None = None
        self._source = source
        self._end_sample = end_sample
        self._wake = wake
        self._commands: queue.SimpleQueue[tuple[LoopCommand, Future[None]]] = queue.SimpleQueue()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="control")

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self.ticks.close()

    def join(self) -> None:
        if self._thread.is_alive():
            self._thread.join()

    def submit(self, command: LoopCommand) -> "Future[None]":
        """Have `command` carried out between two blocks.

        It is done once its tick is handed over. If it can still be cancelled, it never happens.
        """
        if self._stopping:
            raise CommandRefused("The daemon is stopping.")
        future: Future[None] = Future()
        self._commands.put((command, future))
        return future

    def _run(self) -> None:
        try:
            try:
                self._source.start()
                while not self._stopping:
                    self._carry_out_one()
                    self._step()
            finally:
                self._stopping = True
                for tick in self._source.wind_down():
                    self._hand_over(tick)
        except BaseException as error:  # noqa: BLE001 - raised again by the daemon's own thread
            self.error = error
        finally:
            self.finished = True
            self._wake()

    def _step(self) -> None:
        tick = self._source.step()
        if tick is not None:
            self._hand_over(tick)
        if tick is None or (tick.block and tick.block.end >= self._end_sample):
            self._stopping = True
        elif self._source.can_wait:
            self.ticks.wait_for_room()

    def _carry_out_one(self) -> None:
        """At most one command a block, so that a flood of them cannot delay the loop."""
        if self._commands.empty():
            return
        command, future = self._commands.get()
        if future.set_running_or_notify_cancel():
            try:
                self._hand_over(self._source.carry_out(command))
            except Exception as error:  # noqa: BLE001 - a fault in a command must not end a scan
                future.set_exception(error)
            else:
                future.set_result(None)

    def _hand_over(self, tick: Tick) -> None:
        self.ticks.put(tick)
        if tick.events or not tick.block or tick.block.end >= self._woken_at + self.batch:
            self._woken_at = tick.block.end if tick.block else self._woken_at
            self._wake()
