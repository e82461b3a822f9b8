"""A rig's channels in order: sensor axes, then triggers, then coils."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array, Vector
from opmctl.messages.channels import Channel, Layout
from opmctl.messages.info import CleaningInfo
from opmctl.rig.schema import AxisLabel, Cleaning, Rig, Sensor
from opmctl.units import MILLI


@dataclass(frozen=True)
class SensorChannel:
    sensor_index: int
    sensor: Sensor
    label: AxisLabel

    @property
    def name(self) -> str:
        return self.sensor.channel_name(self.label)

    @property
    def response(self) -> float:
        return self.sensor.axes[self.label].response

    @property
    def is_reference(self) -> bool:
        return self.sensor.role == "reference"

    @property
    def position(self) -> Vector | None:
        return _scaled(self.sensor.position_mm, MILLI) if self.sensor.position_mm else None

    @property
    def direction(self) -> Vector | None:
        direction = self.sensor.axes[self.label].direction
        return _scaled(direction, 1 / float(np.linalg.norm(direction))) if direction else None


@dataclass(frozen=True)
class Input:
    """One input of the DAQ. A digital line is read as 0 or 5 V."""

    name: str
    terminal: str
    range_volts: float

    @property
    def digital(self) -> bool:
        return "/line" in self.terminal.casefold()


def sensor_channels(rig: Rig) -> list[SensorChannel]:
    return [
        SensorChannel(index, sensor, label)
        for index, sensor in enumerate(rig.sensors)
        for label in sensor.axes
    ]


def reference_channels(rig: Rig) -> list[SensorChannel]:
    return [channel for channel in sensor_channels(rig) if channel.is_reference]


def reference_rows(rig: Rig) -> NDArray[np.intp]:
    return np.flatnonzero([channel.is_reference for channel in sensor_channels(rig)])


def inputs(rig: Rig) -> list[Input]:
    sensors = [(c.name, c.sensor.axes[c.label].input) for c in sensor_channels(rig)]
    return [
        *(Input(name, terminal, rig.daq.of(terminal).sensor_range_V) for name, terminal in sensors),
        *(Input(t.name, t.input, rig.daq.of(t.input).trigger_range_V) for t in rig.triggers),
    ]


def outputs(rig: Rig) -> list[tuple[str, str]]:
    """Names and terminals: each coil's own output, then the fine ones."""
    fine = [(f"{coil.name} (fine)", coil.fine.output) for coil in rig.coils if coil.fine]
    return [(coil.name, coil.output) for coil in rig.coils] + fine


def layout_of(rig: Rig, sfreq: float, limits: Array) -> Layout:
    """`sfreq` and `limits` are the sample source's, not what was asked of it."""
    channels = [
        Channel(
            channel.name,
            "ref" if channel.is_reference else "meg",
            limit=limit,
            position=channel.position,
            direction=channel.direction,
        )
        for channel, limit in zip(sensor_channels(rig), limits.tolist(), strict=True)
    ]
    channels += [
        Channel(
            t.name, "trigger", threshold=t.threshold_V, active_low=t.active_low, button=t.button
        )
        for t in rig.triggers
    ]
    channels += [Channel(c.name, "coil", limit=c.limit_mA * MILLI) for c in rig.coils]
    codes = tuple((int(code), name) for code, name in rig.trigger_codes.items())
    return Layout(
        rig.name, sfreq, tuple(channels), rig.daq.mains_Hz, trigger_codes=codes, maker=maker_of(rig)
    )


def maker_of(rig: Rig) -> str | None:
    """Analogue sensors are QuSpin's unless the rig names another driver. A stream does not say."""
    control = rig.daq.sensor_control or ("" if rig.daq.backend.casefold() == "lsl" else "quspin")
    return "QuSpin" if control.casefold() == "quspin" else None


def _scaled(vector: Sequence[float], factor: float) -> Vector:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


def cleaning_of(rig: Rig | None, layout: Layout) -> CleaningInfo:
    """Its settings for live cleaning, as far as they fit `layout`."""
    settings, names = rig.cleaning if rig else Cleaning(), {c.name for c in layout.channels}
    pairs = {
        pair.name: (pair.plus, pair.minus)
        for pair in (rig.gradiometers if rig else [])
        if {pair.plus, pair.minus} <= names and pair.name not in names
    }
    return CleaningInfo([], [], settings.hfc_order, settings.linearise, pairs)
