"""One of Motive's rigid bodies as the helmet's pose, in the room and on the sample clock."""

import contextlib
import math
import struct
import time
from collections.abc import Callable

import numpy as np

from opmctl.devices.natnet import packets
from opmctl.devices.natnet.clock import ServerClock
from opmctl.devices.natnet.link import Link
from opmctl.devices.natnet.packets import Frame, Garbled, Kind, ServerInfo, packet
from opmctl.errors import DeviceLost, some_of
from opmctl.fields.frames import as_vector
from opmctl.fields.rotations import matrix_of, quaternion_of
from opmctl.messages.poses import Pose
from opmctl.rig.schema import Rig
from opmctl.units import MILLI

_CALL_EVERY_S = 0.5
_SILENT_S = 2.0
_OLDEST_S = 2.0  # of a frame
_FURTHEST = 30.0  # m


class NatNetTracker:
    """It has no thread: the frames carry their own times, so it is enough to read once a block."""

    def __init__(self, rig: Rig, clock: Callable[[], float] = time.perf_counter) -> None:
        assert rig.tracker
        self._settings, self._rate, self._now = rig.tracker, rig.daq.rate_Hz, clock
        self._convert = rig.tracker.frames.converter()
        host = rig.tracker.host or "127.0.0.1"
        self._where = f"{host}:{rig.tracker.command_port}"
        self._link = Link(host, rig.tracker.command_port)
        self.server: ServerInfo | None = None
        self.latency = 0.0  # s, of the newest frame: from its exposure until it was read
        self._version, self._clock = packets.NEWEST, ServerClock()
        self._names: dict[int, str] | None = None
        self._number: int | None = None  # of the newest frame
        self._sample = -1  # of the newest pose
        self._called_at, self._answered_at = -math.inf, -math.inf
        self._moved_at: float | None = None  # when a new frame last came
        self._problem: str | None = None

    def poll(self, sample: int) -> list[Pose]:
        now, poses = self._now(), list[Pose]()
        self._moved_at = now if self._moved_at is None else self._moved_at
        for datagram in self._link.receive():
            with contextlib.suppress(Garbled):
                poses += self._take(*packets.split(datagram), sample, now)
        silent = now > self._moved_at + _SILENT_S
        if now > self._called_at + _CALL_EVERY_S:
            self._call(now, silent)
        if problem := self._silence(now) if silent else not poses and self._problem:
            raise DeviceLost(problem)
        return poses

    def close(self) -> None:
        if self.server:
            self._link.send(packet(Kind.DISCONNECT))
        self._link.close()

    def _call(self, now: float, silent: bool) -> None:
        self._called_at, server = now, self.server
        if server is None or silent:  # one that was started again has forgotten its clients
            too_new = server is not None and server.version > packets.NEWEST
            self._link.send(packets.connect_packet(packets.SIZED if too_new else None))
        if server:
            self._link.send(packet(Kind.KEEP_ALIVE))
            self._link.send(packet(Kind.ECHO, struct.pack("<Q", round(self._now() * 1e6))))
            if self._names is None:
                self._link.send(packet(Kind.ASK_MODELS))

    def _take(self, kind: int, payload: bytes, sample: int, now: float) -> list[Pose]:
        if kind == Kind.SERVER_INFO:
            self._greet(packets.read_server_info(payload), now)
        if not self.server or self.server.version < packets.OLDEST:
            return []
        if kind == Kind.MODELS:
            self._names = packets.read_models(payload, self._version)
        elif kind == Kind.ECHO_REPLY and self.server.ticks_per_s:
            sent, ticks = packets.read_echo(payload)
            self._clock.echoed(sent / 1e6, ticks / self.server.ticks_per_s)
        elif kind == Kind.FRAME:
            frame = packets.read_frame(payload, self._version)
            if frame.number != self._number:  # Motive repeats a frame while it is paused
                self._number, self._moved_at = frame.number, now
                return self._pose(frame, sample, now)
        return []

    def _greet(self, server: ServerInfo, now: float) -> None:
        first, self.server, self._answered_at = server != self.server, server, now
        self._names, self._clock = None, ServerClock()
        self._version = packets.SIZED if server.version > packets.NEWEST else server.version
        if first:
            self._call(now, server.version > packets.NEWEST)
            if self._settings.multicast and server.group:
                self._link.join(server.group, server.data_port)

    def _pose(self, frame: Frame, sample: int, now: float) -> list[Pose]:
        if frame.models_changed:
            self._names, self._called_at = None, -math.inf
        self.latency = self._age(frame, now)
        body, self._problem = None, None
        if (number := self._chosen(frame)) is not None:
            body = frame.bodies.get(number)
        if self.latency > _OLDEST_S:
            self._problem = f"The frames from Motive are {self.latency:.0f} s old. Set it to Live."
        if self._problem or not (body and body.tracked and 0.5 < math.hypot(*body.quaternion) < 2):
            return []
        if not math.hypot(*body.position) < _FURTHEST:
            self._problem = "Motive's positions are not in metres. Set its streaming to metres."
            return []
        if (taken := sample - round(self.latency * self._rate)) <= self._sample:
            return []  # overtaken on the way
        position, rotation = self._convert(np.array(body.position), matrix_of(body.quaternion))
        self._sample = taken
        return [Pose(taken, as_vector(position), quaternion_of(rotation))]

    def _age(self, frame: Frame, now: float) -> float:
        assert self.server
        usual, ticks = self._settings.latency_ms * MILLI, self.server.ticks_per_s
        if not (ticks and frame.sent):
            return usual
        self._clock.received(self._now(), frame.sent / ticks)
        before = (frame.sent - frame.exposed) / ticks if frame.exposed else usual
        return max(now - self._clock.own_time(frame.sent / ticks) + before, 0.0)

    def _chosen(self, frame: Frame) -> int | None:
        wanted, names = self._settings.rigid_body, self._names
        if wanted is None:
            found = list(frame.bodies)
        elif isinstance(wanted, int):
            found = [wanted] * (wanted in frame.bodies)
        else:
            known, folded = (names or {}).items(), wanted.strip().casefold()
            found = [number for number, name in known if name == wanted]
            found = found or [n for n, name in known if folded in (name.strip().casefold(), str(n))]
        if len(found) == 1:
            return found[0]
        if names is not None or self._now() > self._answered_at + _SILENT_S:
            there = some_of([f'"{(names or {}).get(n, n)}"' for n in frame.bodies], 6)
            what = (
                "Name the helmet's" if wanted is None else f'It has no single "{wanted}". Correct'
            )
            self._problem = (
                f"Motive streams these rigid bodies: {there}. {what} rigid_body under [tracker]."
            )
        return None

    def _silence(self, now: float) -> str:
        server = self.server
        if server is None or now > self._answered_at + _SILENT_S:
            if server is None or now > (self._moved_at or 0) + 2 * _SILENT_S:
                return (
                    f"Motive does not answer at {self._where}. Turn on its NatNet streaming, and "
                    "check host under [tracker] and the firewall."
                )
        elif server.version < packets.OLDEST:
            return f"{server.application} is too old. Head tracking needs Motive 2 or later."
        elif server.group and not self._settings.multicast:
            return "Motive multicasts. Set it to unicast, or multicast = true under [tracker]."
        return "Motive sends no new frames. Set it to Live, and check the firewall."
