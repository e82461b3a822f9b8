"""Many sensors at once, from one thread that is not the control thread."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np
import serial

from opmctl.devices.device_log import DeviceLog
from opmctl.devices.quspin.analogue import QzfmOutput
from opmctl.devices.quspin.ports import open_port
from opmctl.devices.quspin.sensor import Qzfm
from opmctl.devices.quspin.status import master_problem
from opmctl.devices.quspin.traffic import Traffic
from opmctl.errors import DeviceError
from opmctl.messages.sensors import SensorAction, SensorReport, SensorState
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels

log = logging.getLogger(__name__)

_PUMP_INTERVAL_S = 0.02


class QuSpin(QzfmOutput):
    """A sensor with no `serial_port` is reported as manual, and is left to the operator."""

    def __init__(
        self,
        rig: Rig,
        clock: Callable[[], float] = time.monotonic,
        device_log: DeviceLog | None = None,
    ) -> None:
        self._clock, self._device_log = clock, device_log
        self._traffic = Traffic(device_log.serial.add if device_log else lambda _: None, clock)
        self._sensors = [Qzfm(sensor) for sensor in rig.sensors]
        self.gains = tuple(sensor.gain for sensor in rig.sensors)
        self._names = [sensor.name for sensor in rig.sensors]
        self._port_names = {i: s.serial_port for i, s in enumerate(rig.sensors) if s.serial_port}
        self._sensor_of = [channel.sensor_index for channel in sensor_channels(rig)]
        self._axis_of = ["XYZ".index(channel.label) for channel in sensor_channels(rig)]
        self._ports: dict[int, serial.Serial] = {}
        self._lock = threading.Lock()  # over the sensors' state; never held during I/O
        self._news = True
        self._seen: dict[int, object] = {}  # each sensor, as the newest report has it
        self._logged: dict[int, str | None] = {}
        self._alarm: str | None = None
        self._notices: list[str] = []
        self._said: set[str] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="sensors", daemon=True)

    def start(self) -> None:
        if self._port_names:
            self._thread.start()

    def send(self, action: SensorAction, sensors: Sequence[int]) -> None:
        with self._lock:
            for index in sensors:
                self._traffic.note(self._names[index], asked=str(action))
                self._sensors[index].ask(action)
            self._news = True

    def set_gain(self, gain: float, sensors: Sequence[int]) -> None:
        self.volts_per_tesla(gain)  # which refuses one that does not exist
        with self._lock:
            for index in sensors:
                self._traffic.note(self._names[index], gain=gain)
                self._sensors[index].set_gain(gain)
            self.gains = tuple(sensor.gain for sensor in self._sensors)

    def poll(self) -> SensorReport | None:
        if not self._news:
            return None
        with self._lock:
            self._news, sensors = False, self._sensors
            notices, self._notices = self._notices, []
            xyz = np.array([[s.fields.pop(axis, np.nan) for axis in "XYZ"] for s in sensors])
            return SensorReport(
                tuple(sensor.state for sensor in sensors),
                xyz[self._sensor_of, self._axis_of],
                sum(sensor.warmth for sensor in sensors) / len(sensors),
                {i: sensor.problem for i, sensor in enumerate(sensors) if sensor.problem},
                {i: why for i, sensor in enumerate(sensors) if (why := sensor.unreliable)},
                frozenset(i for i, sensor in enumerate(sensors) if sensor.pending),
                self._alarm,
                tuple(notices),
                xyz,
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
        for index, name in self._port_names.items():
            sensor = self._sensors[index]
            try:
                if index in self._ports or sensor.state != SensorState.FAILED:
                    self._exchange(index, name)
            except (DeviceError, OSError) as error:
                self._hang_up(index)
                self._traffic.note(self._names[index], lost=str(error))
                lost = f"was cut off on {name}. Check its USB cable."
                with self._lock:
                    sensor.fail(str(error) if isinstance(error, DeviceError) else lost)
            self._take_news(index)
        self._review_all()

    def _exchange(self, index: int, port_name: str) -> None:
        sensor, name = self._sensors[index], self._names[index]
        if index not in self._ports:
            self._ports[index] = open_port(port_name)
            self._traffic.opened(name)
            with self._lock:
                sensor.connected(self._clock())
        if data := self._ports[index].read(4096):
            self._traffic.received(name, data)
        with self._lock:
            command = sensor.advance(data, self._clock())
        if command:
            self._traffic.note(name, sent=command.decode("latin-1"))
            self._ports[index].write(command)

    def _take_news(self, index: int) -> None:
        sensor, name = self._sensors[index], self._names[index]
        with self._lock:
            if sensor.gain != self.gains[index]:
                self.gains = tuple(each.gain for each in self._sensors)
            seen = sensor.state, sensor.warmth, sensor.unreliable, sensor.pending
            self._news |= bool(sensor.fields) or (seen, sensor.problem) != self._seen.get(index)
            self._seen[index] = seen, sensor.problem
            while sensor.remarks:
                self._say_once(f"Sensor {name} {sensor.remarks.pop(0)}")
        if sensor.problem != self._logged.get(index):
            self._logged[index] = sensor.problem
            if sensor.problem:
                self._log(f"Sensor {name} {sensor.problem}")

    def _review_all(self) -> None:
        """What is wrong with the sensors as a whole."""
        sensors = dict(zip(self._names, self._sensors, strict=True))
        working = {n: s for n, s in sensors.items() if s.state != SensorState.FAILED}
        alarm = master_problem({n: s.status for n, s in working.items()}, len(sensors))
        with self._lock:
            if alarm != self._alarm:
                self._alarm, self._news = alarm, True
                if alarm:
                    self._log(alarm)
            # They all have the same firmware, as a rule, so one sentence serves for all.
            for setting in set().union(*(sensor.unconfirmed for sensor in self._sensors)):
                self._say_once(
                    f"Some sensors' firmware does not confirm its {setting}. "
                    "That is sent several times, and then taken on trust."
                )

    def _say_once(self, text: str) -> None:
        if text not in self._said and len(self._said) < 1000:
            self._said.add(text)
            self._notices.append(text)
            self._news = True
            self._log(text)

    def _log(self, text: str) -> None:
        if self._device_log:
            self._device_log.error(text)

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
                for index in self._port_names:
                    self._sensors[index].fail("is no longer watched. Restart the daemon.")
                self._news = True
