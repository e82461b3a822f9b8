"""Writes a recording from a thread of its own, so that the disk holds up nothing else."""

import contextlib
import threading
import time
from dataclasses import replace
from pathlib import Path

from opmctl.common.data import Block
from opmctl.daemon.handoff import Handoff
from opmctl.daemon.source import Source, Tick
from opmctl.recording.manifest import Label
from opmctl.recording.writer import Writer
from opmctl.rig.load import rig_as_toml

_SYNC_INTERVAL_S = 1.0


def new_writer(source: Source, parent: Path, label: Label, first_sample: int) -> Writer:
    attachments = {"rig.toml": rig_as_toml(source.rig)} if source.rig else {}
    return Writer(parent, source.layout, label, source.provenance, first_sample, attachments)


def write_tick(writer: Writer, tick: Tick) -> None:
    if tick.block:
        writer.write(tick.block)
    for event in tick.events:
        # The writer lists the gaps in what reaches it, which include the daemon's.
        if event.kind != "gap":
            writer.add_event(event)


def cut_at(tick: Tick, end: float) -> Tick:
    """`tick` without what comes at or after sample `end`."""
    if tick.block is None or tick.block.end <= end:
        return tick
    kept = max(int(end) - tick.block.first_sample, 0)
    block = Block(tick.block.first_sample, tick.block.data[:, :kept]) if kept else None
    return replace(tick, block=block, events=[e for e in tick.events if e.sample < end])


class Recorder:
    """Takes ticks from the moment that it is made, even while the files are still being created."""

    def __init__(self, source: Source, parent: Path, label: Label, first_sample: int) -> None:
        self.ticks = Handoff()
        self.path: Path | None = None
        self.failure: str | None = None
        self._arguments = source, parent, label, first_sample
        self._end = first_sample
        self._thread = threading.Thread(name="recorder")

    def open(self) -> None:
        """Create the files and start writing. Waits for the disk."""
        writer = new_writer(*self._arguments)
        self.path = writer.files.folder
        self._thread = threading.Thread(target=self._run, args=(writer,), name="recorder")
        self._thread.start()

    def put(self, tick: Tick) -> None:
        if tick.block:
            self._end = tick.block.end
        self.ticks.put(tick)

    def close(self) -> None:
        """Write what is queued, and close the files. Waits for the disk."""
        self.ticks.close()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self, writer: Writer) -> None:
        synced = time.monotonic()
        try:
            while ticks := self.ticks.take(wait=True):
                for tick in ticks:
                    write_tick(writer, tick)
                if time.monotonic() - synced > _SYNC_INTERVAL_S:
                    writer.sync()
                    synced = time.monotonic()
            writer.fill_to(self._end)
            writer.close()
        except Exception as error:  # noqa: BLE001 - whatever it was, the operator must hear of it
            cause = error.strerror if isinstance(error, OSError) else repr(error)
            self.failure = f"The recording in {self.path} has stopped: {cause}."
            with contextlib.suppress(OSError, ValueError):
                writer.close()
        finally:
            self.ticks.close()
