"""Each sensor's electronics on a pseudo-terminal, with the faults of a real line. POSIX only."""

import contextlib
import os
import termios
import tty
from pathlib import Path

import numpy as np

from hardware_sim.basics import random_stream
from hardware_sim.lab import Lab
from hardware_sim.quspin.firmware import Firmware
from hardware_sim.quspin.talkative import TalkativeFirmware
from hardware_sim.quspin.triaxial import TriaxialFirmware

DIALECTS: dict[str, type[Firmware]] = {"triaxial": TriaxialFirmware, "talkative": TalkativeFirmware}


class Port:
    """`path` stays the same when it is unplugged and plugged in again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.silent = False
        self.to_lose = bytearray()  # commands, each of which fails once to arrive
        self._ends: tuple[int, ...] = ()
        self.plug_in()

    def plug_in(self) -> None:
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        self.path.symlink_to(os.ttyname(self._ends[1]))

    def unplug(self) -> None:
        self.path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def read(self) -> bytes:
        with contextlib.suppress(BlockingIOError):
            if self._understood():
                return os.read(self._ends[0], 1024)
        return b""

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # with nobody reading, bytes are lost
            if self._understood() and not self.silent:
                os.write(self._ends[0], data)

    def _understood(self) -> bool:
        return bool(self._ends) and termios.tcgetattr(self._ends[1])[4] == termios.B115200


class Rack:
    """Sensors that were powered on earlier. Call `advance` whenever the lab's time has moved."""

    def __init__(
        self,
        lab: Lab,
        folder: Path,
        warm_up_s: float = 8.0,
        garbled: float = 0.01,
        dialect: str = "triaxial",
    ) -> None:
        """With no `warm_up_s` they are warm. `garbled` is the share of lines that are damaged."""
        self._lab, self._garbled = lab, garbled
        self._rng = random_stream(lab.seed, "serial lines")
        self.ports = [Port(folder / f"ttyQ{index}") for index in range(len(lab.equipment.sensors))]
        self.modules = [
            DIALECTS[dialect](lab, index, warm_up_s) for index in range(len(self.ports))
        ]
        for module in self.modules:
            module.forget_unsent()
        self._unsent = [b""] * len(self.ports)
        self._reports = 0

    def advance(self, *_: object) -> None:
        onboard = self._lab.sensors.onboard
        readings = onboard.readings() if onboard.reading_count != self._reports else None
        self._reports = onboard.reading_count
        for index, (port, module) in enumerate(zip(self.ports, self.modules, strict=True)):
            for command in port.read():
                if command in port.to_lose:
                    port.to_lose.remove(command)
                else:
                    module.obey(bytes([command]))
            data, self._unsent[index] = self._unsent[index], b""
            if lines := module.advance(None if readings is None else readings[index]):
                data += b"".join(self._damage(line + b"\r\n") for line in lines)
                # USB hands bytes over in packets that know nothing of lines.
                cut = int(self._rng.integers(len(data) + 1))
                data, self._unsent[index] = data[:cut], data[cut:]
            if data:
                port.write(data)

    def close(self) -> None:
        for port in self.ports:
            port.unplug()

    def _damage(self, line: bytes) -> bytes:
        if self._rng.random() >= self._garbled:
            return line
        at = int(self._rng.integers(len(line)))
        damaged = (
            line[:at] + line[at + 1 :],
            line[:at],
            line[:at] + b"\0" + line[at:],
            line[:at] + bytes(self._rng.integers(128, 256, 3, dtype=np.uint8)) + line[at:],
        )
        return damaged[int(self._rng.integers(len(damaged)))]
