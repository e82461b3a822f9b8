"""Plays a stored serial log to the QuSpin driver, so that a lab's report can become a test."""

import json
from collections import defaultdict
from unittest import mock

from opmctl.devices.quspin import driver
from opmctl.messages.sensors import SensorAction

PUMP_S = 0.02


class PlayedPort:
    def __init__(self):
        self.waiting, self.written, self.lost = b"", b"", False

    def read(self, _):
        if self.lost:
            raise OSError("as in the log")
        data, self.waiting = self.waiting, b""
        return data

    def write(self, command):
        self.written += command

    def close(self):
        self.lost = False


def entries_of(text):
    return [json.loads(line) for line in text.splitlines()]


def play(rig, entries):
    """One run's entries. Returns each (time, report), and what each sensor was sent."""
    now, reports, ports = entries[0]["t"], [], defaultdict(PlayedPort)
    names = [sensor.name for sensor in rig.sensors]
    sensors = [sensor.model_copy(update={"serial_port": sensor.name}) for sensor in rig.sensors]
    quspin = driver.QuSpin(rig.model_copy(update={"sensors": sensors}), lambda: now)

    def pump():
        quspin.pump()
        if report := quspin.poll():
            reports.append((now, report))

    with mock.patch.object(driver, "open_port", ports.__getitem__):
        for entry in entries:
            while now < entry["t"] - PUMP_S / 2:
                pump()
                now += PUMP_S
            port, index = ports[entry["sensor"]], [names.index(entry["sensor"])]
            port.waiting += entry.get("received", "").encode("latin-1")
            port.lost |= "lost" in entry
            if "asked" in entry:
                quspin.send(SensorAction(entry["asked"]), index)
            elif "gain" in entry:
                quspin.set_gain(entry["gain"], index)
        pump()
    return reports, {name: port.written for name, port in ports.items()}
