"""A backend written for release de5df02. Never edit it.

It tells a test what opmctl does to it, and takes that test's orders, over one socket.
"""

import os

import numpy as np
import zmq

from opmctl.backend import DeviceError, DeviceLost, Rig, inputs, outputs

_SENSOR_DEFAULTS = "generation gain warm_up_s"
# What a plug-in can read, by the attribute that leads to it.
_ATTRIBUTES = {
    "rig": "format_version name description daq sensor_defaults helmet sensors triggers coils "
    "gradiometers nulling cleaning block_size",
    "daq": "backend rate_Hz block_ms terminal_mode sensor_range_V trigger_range_V output_range_V "
    "output_step_V module_limit_kS_per_s mains_Hz watchdog_s options step_volts",
    "sensor_defaults": _SENSOR_DEFAULTS,
    "helmet": "table units",
    "sensors": f"{_SENSOR_DEFAULTS} name role serial_port slot position_mm axes volts_per_tesla "
    "placed",
    "axes": "input direction channel response",
    "triggers": "name input threshold_V",
    "coils": "name term output mA_per_V nT_per_mA nT_per_m_per_mA limit_mA slew_mA_per_s fine "
    "unit strength",
    "fine": "output mA_per_V",
    "gradiometers": "name plus minus",
    "nulling": "mode on_stop tolerance_nT tolerance_nT_per_m probe_nT reading_lag_s timeout_s "
    "runaway_nT track",
    "track": "kp ki_per_s kd_s",
    "cleaning": "hfc_order linearise",
    "inputs": "name terminal range_volts digital",
}


def _read(name, value):
    if value is None or name not in _ATTRIBUTES:
        return value
    if isinstance(value, list):
        return [_read(name, item) for item in value]
    if isinstance(value, dict):
        return {key: _read(name, item) for key, item in value.items()}
    return {key: _read(key, getattr(value, key)) for key in _ATTRIBUTES[name].split()}


class FrozenDaq:
    def __init__(self, rig: Rig):
        # Not what the rig asks for: hardware settles on values of its own.
        self.sfreq = 512.0
        self.input_ranges = [min(wire.range_volts, 4.0) for wire in inputs(rig)]
        self._rig = rig
        self._next = 0
        self._orders = set()
        self._outputs = self._zeroed_at = None
        self._context = zmq.Context()
        self._test = self._context.socket(zmq.PAIR)
        self._test.sndhwm = 0
        self._test.connect(os.environ["FROZEN_DAQ_TEST"])
        given = {
            "rig": _read("rig", rig),
            "channels": [s.channel_name(label) for s in rig.sensors for label in s.axes],
            "inputs": _read("inputs", inputs(rig)),
            "outputs": [[name, terminal] for name, terminal in outputs(rig)],
        }
        self._test.send_json(["open", given])

    def start(self):
        self._test.send_json(["start", None])
        if self._obey("stay away"):
            raise DeviceLost("It is still unplugged.")
        if zeroed := self._obey("power cycle"):
            self._outputs = None
        return zeroed

    def read(self):
        # The wait for an order is the sample clock. It stands still until it is told to run.
        size = self._rig.block_size
        if self._test.poll(1000 * size // self.sfreq if "run" in self._orders else None):
            self._orders.update(self._test.recv_json())
        if self._obey("lose"):
            raise DeviceLost("The cable is out.")
        if "fail" in self._orders:
            raise DeviceError("The fuse has blown.")
        if self._obey("zero"):
            self._zeroed_at = self._outputs
        first = self._next + 100 * self._obey("skip")
        self._next = first + size
        return first, self._volts(np.arange(first, self._next))

    def write(self, volts):
        if self._outputs is None or (volts != self._outputs).any():
            self._test.send_json(["write", volts.tolist()])
        self._outputs = volts.copy()

    def close(self):
        self._test.send_json(["close", None])
        self._context.destroy(linger=5000)

    def _obey(self, order):
        given = order in self._orders
        self._orders.discard(order)
        return given

    def _volts(self, samples):
        options, n_triggers = self._rig.daq.options, len(self._rig.triggers)
        sine = options["volts"] * np.sin(2 * np.pi * options["hertz"] * samples / self.sfreq)
        volts = np.outer(1 + np.arange(len(self.input_ranges)), sine)
        volts[-n_triggers:] = 4.0 * (samples // 64 % 2)
        if self._zeroed_at is not None:
            volts[:-n_triggers] += self._from_coils(self._outputs - self._zeroed_at)[:, None]
        if self._obey("saturate"):
            volts[0] = 4.0
        return volts

    def _from_coils(self, change):
        """The volts that a Bx and a dBx/dz coil make in each sensor channel."""
        uniform, gradient = (
            volts * coil.mA_per_V / 1000 * coil.strength
            for volts, coil in zip(change, self._rig.coils, strict=False)
        )
        made = []
        for sensor in self._rig.sensors:
            x, _, z = np.array(sensor.position_mm) / 1000
            field = np.array([uniform + gradient * z, 0, gradient * x]) * sensor.volts_per_tesla
            made += [field @ axis.direction for axis in sensor.axes.values()]
        return np.array(made)
