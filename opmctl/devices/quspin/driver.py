"""Many sensors at once, from one thread that is not the control thread."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np
import serial

from opmctl.common.errors import DeviceError
from opmctl.common.sensors import SensorAction, SensorReport, SensorState
from opmctl.devices.quspin.ports import open_port
from opmctl.devices.quspin.sensor import Qzfm
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels

log = logging.getLogger(__name__)

_PUMP_INTERVAL_S = 0.02


class QuSpin:
    """A sensor with no `serial_port` is reported as manual, and is left to the operator."""

    def __init__(self, rig: Rig, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._sensors = [Qzfm(sensor) for sensor in rig.sensors]
        self._names = {i: s.serial_port for i, s in enumerate(rig.sensors) if s.serial_port}
        self._channels = [(c.sensor_index, c.label) for c in sensor_channels(rig)]
        self._ports: dict[int, serial.Serial] = {}
        self._lock = threading.Lock()  # over the sensors' state; never held during I/O
        self._news = True
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="sensors", daemon=True)

    def run_in_thread(self) -> None:
        if self._names:
            self._thread.start()

    def send(self, action: SensorAction, sensors: Sequence[int]) -> None:
        with self._lock:
            for index in sensors:
                self._sensors[index].ask(action)
            self._news = True

    def set_gain(self, gain: float, sensors: Sequence[int]) -> None:
        with self._lock:
            for index in sensors:
                self._sensors[index].set_gain(gain)
            self._news = True

    def poll(self) -> SensorReport | None:
        if not self._news:
            return None
        with self._lock:
            self._news, sensors = False, self._sensors
            return SensorReport(
                tuple(sensor.state for sensor in sensors),
                tuple(sensor.gain for sensor in sensors),
                np.array([sensors[i].fields.pop(axis, np.nan) for i, axis in self._channels]),
                sum(sensor.warmth for sensor in sensors) / len(sensors),
                {i: sensor.problem for i, sensor in enumerate(sensors) if sensor.problem},
            )

    def close(self) -> None:
        """The sensors keep running: they take minutes to warm up."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        for index in list(self._ports):
            self._hang_up(index)

    def pump(self) -> None:
        """Read and write each port once."""
        for index, name in self._names.items():
            sensor = self._sensors[index]
            try:
                if index in self._ports or sensor.state != SensorState.FAILED:
                    self._exchange(index, name, sensor)
            except (DeviceError, OSError) as error:
                self._hang_up(index)
                lost = f"was cut off on {name}. Check its USB cable."
                with self._lock:
                    sensor.fail(str(error) if isinstance(error, DeviceError) else lost)
                    self._news = True

    def _exchange(self, index: int, name: str, sensor: Qzfm) -> None:
        if index not in self._ports:
            self._ports[index] = open_port(name)
            with self._lock:
                sensor.connected(self._clock())
        data = self._ports[index].read(4096)
        with self._lock:
            before = sensor.state, sensor.gain, sensor.problem, sensor.warmth
            command = sensor.advance(data, self._clock())
            after = sensor.state, sensor.gain, sensor.problem, sensor.warmth
            self._news |= after != before or (bool(data) and sensor.state == SensorState.ZEROING)
        if command:
            self._ports[index].write(command)

    def _hang_up(self, index: int) -> None:
        if port := self._ports.pop(index, None):
            with contextlib.suppress(OSError):
                port.close()

    def _run(self) -> None:
        try:
            while not self._closing.wait(_PUMP_INTERVAL_S):
                self.pump()
        except Exception:  # or the sensors would look healthy for ever
            log.exception("The sensor driver has stopped.")
            with self._lock:
                for index in self._names:
                    self._sensors[index].fail("is no longer watched. Restart the daemon.")
                self._news = True
