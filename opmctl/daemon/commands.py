"""Requests from clients: each one checked, carried out and answered."""

import logging
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Protocol

import msgspec
from pydantic import Field

from opmctl.aliases import Json
from opmctl.errors import BadArgument, CommandRefused, InputError, OpmctlError, suggest
from opmctl.messages import commands
from opmctl.messages.info import Info
from opmctl.messages.status import Message, Status
from opmctl.recording.manifest import Label
from opmctl.stream import protocol
from opmctl.textfiles.settings import Settings, validate

log = logging.getLogger(__name__)


class Target(Protocol):
    """The daemon, as far as commands need it."""

    def info(self) -> Info: ...
    def setup(self) -> Json: ...
    def status(self) -> Status: ...
    def mark(self, text: str) -> Json: ...
    def acknowledge(self) -> Status: ...
    def log(self) -> Json: ...
    def stop(self) -> None: ...
    async def carry_out(self, command: commands.LoopCommand) -> Status: ...
    def runs(self) -> Json: ...
    async def start_recording(self, label: Label, duration_s: float | None) -> Json: ...
    async def stop_recording(self) -> Json: ...


Result = Message | Json | None
Handler = Callable[[Target, Any], Result | Awaitable[Result]]


def _in_the_loop(daemon: Target, command: commands.LoopCommand) -> Awaitable[Result]:
    return daemon.carry_out(command)


class _RecordStart(Label):
    duration_s: Annotated[float, Field(ge=0.01, le=1e6)] | None = None


def _record(daemon: Target, given: _RecordStart) -> Awaitable[Result]:
    label = Label(**given.model_dump(exclude={"duration_s"}))
    return daemon.start_recording(label, given.duration_s)


COMMANDS: dict[str, tuple[type[Settings], Handler]] = {
    "info": (Settings, lambda daemon, _: daemon.info()),
    "setup": (Settings, lambda daemon, _: daemon.setup()),
    "status": (Settings, lambda daemon, _: daemon.status()),
    "null": (commands.Null, _in_the_loop),
    "zero": (commands.Zero, _in_the_loop),
    "sensors_start": (commands.StartSensors, _in_the_loop),
    "gain": (commands.SetGain, _in_the_loop),
    "confirm": (commands.Confirm, _in_the_loop),
    "currents": (commands.SetCurrents, _in_the_loop),
    "pid": (commands.SetPid, _in_the_loop),
    "bad": (commands.SetBad, _in_the_loop),
    "map": (commands.ApplyMap, _in_the_loop),
    "playback": (commands.Play, _in_the_loop),
    "acknowledge": (Settings, lambda daemon, _: daemon.acknowledge()),
    "log": (Settings, lambda daemon, _: daemon.log()),
    "runs": (Settings, lambda daemon, _: daemon.runs()),
    "stop": (Settings, lambda daemon, _: daemon.stop()),
    "record_start": (_RecordStart, _record),
    "record_stop": (Settings, lambda daemon, _: daemon.stop_recording()),
    "mark": (commands.AddMark, lambda daemon, mark: daemon.mark(mark.text)),
}
_ONLY_LOOKING = ("info", "setup", "status", "log", "runs")


async def answer(daemon: Target, request: bytes, may_control: bool = True) -> bytes:
    """Whatever goes wrong, there is a reply."""
    try:
        fields = protocol.decode(request)
        name = str(fields.pop("command", ""))[:60]
        if name not in COMMANDS:
            raise InputError(f'There is no command "{name}". {suggest(name, COMMANDS)}')
        model, handler = COMMANDS[name]
        arguments = validate(model, fields, name)
    except (OpmctlError, RecursionError) as error:
        return _failure("bad_request", error)
    if not may_control and name not in _ONLY_LOOKING:
        return _failure("refused", CommandRefused("This key is view-only."))
    try:
        outcome = handler(daemon, arguments)
        result = await outcome if isinstance(outcome, Awaitable) else outcome
        if isinstance(result, Info):
            result = msgspec.structs.replace(result, view_only=not may_control)
        content = result.to_json() if isinstance(result, Message) else result or {}
        return protocol.encode({"ok": True, "result": content})
    except BadArgument as error:
        return _failure("bad_request", error)
    except OpmctlError as error:
        return _failure("refused", error)
    except Exception as error:  # a fault in one command must not end someone's scan
        log.exception("The command %s failed.", name)
        return _failure("failed", f"A fault in opmctl: {error!r}. Please report it.")


def _failure(code: str, error: Exception | str) -> bytes:
    return protocol.encode({"ok": False, "error": {"code": code, "message": str(error)}})
