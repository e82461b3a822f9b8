"""Requests from clients: each one checked, carried out and answered."""

import logging
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from pydantic import Field

from opmctl.aliases import Json
from opmctl.errors import CommandRefused, InputError, OpmctlError, suggest
from opmctl.loop.control_thread import Order
from opmctl.loop.playback import Playback
from opmctl.loop.source import Source
from opmctl.recording.manifest import Label
from opmctl.rig.schema import Gain, NonNegative
from opmctl.stream import protocol
from opmctl.textfiles.settings import Settings, validate
from opmctl.units import MILLI, NANO

log = logging.getLogger(__name__)


class Target(Protocol):
    """The daemon, as far as commands need it."""

    def info(self) -> Json: ...
    def status(self) -> Json: ...
    def mark(self, text: str) -> Json: ...
    def acknowledge(self) -> Json: ...
    def log(self) -> Json: ...
    def stop(self) -> Json: ...
    async def set_bad(self, channels: list[str], bad: bool) -> Json: ...
    async def order(self, order: Order) -> Json: ...
    async def start_recording(self, label: Label) -> Json: ...
    async def stop_recording(self) -> Json: ...


class Null(Settings):
    action: Literal["start", "hold", "track", "off"]
    recalibrate: bool = False

    def apply(self, source: Source) -> None:
        controller = source.live.controller
        if self.action == "start":
            controller.start(recalibrate=self.recalibrate)
        elif self.action == "off":
            controller.off()
        else:
            controller.set_mode(self.action)


class Mark(Settings):
    text: Annotated[str, Field(min_length=1, max_length=4000)]


class SetGain(Settings):
    gain: Gain
    sensors: list[str] = Field(default_factory=list)


class Confirm(Settings):
    applied_nT: dict[str, Annotated[float, Field(ge=-500, le=500)]] = Field(default_factory=dict)


class Currents(Settings):
    coil_mA: Annotated[dict[str, float], Field(min_length=1)]


class Pid(Settings):
    kp: NonNegative | None = None
    ki_per_s: NonNegative | None = None
    kd_s: NonNegative | None = None

    def apply(self, source: Source) -> None:
        source.live.controller.set_gains(self.model_dump(exclude_none=True))


class Bad(Settings):
    channels: Annotated[list[str], Field(min_length=1)]
    bad: bool = True


Modest = Annotated[float, Field(ge=-1e6, le=1e6)]


class Map(Settings):
    change_mA: dict[str, Modest]
    references_nT: dict[str, Modest]
    run: str
    sample: int

    def apply(self, source: Source) -> None:
        controller, layout = source.live.controller, source.layout
        names = layout.names("coil"), layout.names("ref")
        same = set(self.change_mA) == set(names[0]) and set(self.references_nT) == set(names[1])
        if not same or self.run != source.provenance.get("run"):
            raise CommandRefused("That map is not from a recording of this run of the daemon.")
        change = np.array([self.change_mA[name] for name in names[0]]) * MILLI
        controller.apply_map(
            change, np.array([self.references_nT[n] for n in names[1]]) * NANO, self.sample
        )


class Play(Settings):
    paused: bool | None = None
    loop: bool | None = None
    speed: Annotated[float, Field(ge=0.001, le=1000)] | Literal["max"] | None = None
    position_s: float | None = None

    def apply(self, source: Source) -> None:
        if not isinstance(source, Playback):
            raise CommandRefused("This daemon is not playing a recording back.")
        if self.position_s is not None:
            source.seek(self.position_s)
        if self.speed is not None:
            source.speed = None if self.speed == "max" else self.speed
        source.paused = source.paused if self.paused is None else self.paused
        source.looping = source.looping if self.loop is None else self.loop


Handler = Callable[[Target, Any], Json | Awaitable[Json]]

COMMANDS: dict[str, tuple[type[Settings], Handler]] = {
    "info": (Settings, lambda daemon, _: daemon.info()),
    "status": (Settings, lambda daemon, _: daemon.status()),
    "null": (Null, lambda daemon, null: daemon.order(null.apply)),
    "zero": (Settings, lambda daemon, _: daemon.order(lambda s: s.live.controller.zero())),
    "sensors_start": (
        Settings,
        lambda daemon, _: daemon.order(lambda s: s.live.controller.start_sensors()),
    ),
    "gain": (
        SetGain,
        lambda daemon, a: daemon.order(lambda s: s.live.set_gain(a.gain, a.sensors)),
    ),
    "confirm": (
        Confirm,
        lambda daemon, a: daemon.order(lambda s: s.live.controller.confirm(a.applied_nT)),
    ),
    "currents": (
        Currents,
        lambda daemon, a: daemon.order(lambda s: s.live.controller.set_currents(a.coil_mA)),
    ),
    "pid": (Pid, lambda daemon, pid: daemon.order(pid.apply)),
    "bad": (Bad, lambda daemon, a: daemon.set_bad(a.channels, a.bad)),
    "acknowledge": (Settings, lambda daemon, _: daemon.acknowledge()),
    "log": (Settings, lambda daemon, _: daemon.log()),
    "map": (Map, lambda daemon, found: daemon.order(found.apply)),
    "playback": (Play, lambda daemon, play: daemon.order(play.apply)),
    "stop": (Settings, lambda daemon, _: daemon.stop()),
    "record_start": (Label, lambda daemon, label: daemon.start_recording(label)),
    "record_stop": (Settings, lambda daemon, _: daemon.stop_recording()),
    "mark": (Mark, lambda daemon, mark: daemon.mark(mark.text)),
}
_ONLY_LOOKING = ("info", "status", "log")


async def answer(daemon: Target, request: bytes, may_control: bool = True) -> Json:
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
        result = handler(daemon, arguments)
        if name == "info" and isinstance(result, dict):
            result["view_only"] = not may_control
        return {"ok": True, "result": result if isinstance(result, dict) else await result}
    except OpmctlError as error:
        return _failure("refused", error)
    except Exception as error:  # a fault in one command must not end someone's scan
        log.exception("The command %s failed.", name)
        return _failure("failed", error)


def _failure(code: str, error: Exception) -> Json:
    return {"ok": False, "error": {"code": code, "message": str(error)}}
