"""The daemon's asyncio tasks, none of which can fail unnoticed."""

import asyncio
import logging
from collections.abc import Callable, Coroutine

log = logging.getLogger(__name__)

_RESTART_S = 1.0

Work = Coroutine[None, None, None]


class Tasks:
    def __init__(self, alarm: Callable[[str], None]) -> None:
        self._alarm = alarm
        self._running: set[asyncio.Task[None]] = set()
        self._logged: set[str] = set()

    def once(self, doing: str, work: Work) -> None:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(lambda _: self._ended(doing, task))

    def keep_running(self, doing: str, job: Callable[[], Work]) -> None:
        """If it fails it is started again, since to end the daemon would end the scan."""

        async def repeat() -> None:
            while True:
                try:
                    return await job()
                except Exception as error:  # noqa: BLE001
                    self.report(doing, error)
                await asyncio.sleep(_RESTART_S)

        self.once(doing, repeat())

    def report(self, doing: str, error: BaseException) -> None:
        if doing not in self._logged:
            self._logged.add(doing)
            log.error("A fault while %s.", doing, exc_info=error)
        self._alarm(f"A fault in opmctl while {doing}: {type(error).__name__}. Please report it.")

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _ended(self, doing: str, task: "asyncio.Task[None]") -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self.report(doing, error)
