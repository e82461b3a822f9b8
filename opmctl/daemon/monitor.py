"""Watches the ticks go by: finds gaps, saturation and triggers, and knows the present status."""

import math
from dataclasses import asdict, replace

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.fields.terms import is_gradient
from opmctl.loop.source import Tick
from opmctl.messages.channels import Layout
from opmctl.messages.events import Event
from opmctl.nulling.controller import AT_REST, NullingStatus
from opmctl.nulling.procedures.base import State, tolerances
from opmctl.rig.schema import Rig
from opmctl.signal.saturation import Saturation
from opmctl.signal.triggers import TriggerEdges
from opmctl.units import MILLI, NANO


class Monitor:
    def __init__(self, layout: Layout, rig: Rig | None) -> None:
        self._layout = layout
        self._terms = [coil.term for coil in rig.coils] if rig else []
        self._tolerances = tolerances(rig) if rig else np.zeros(0)
        self._saturation = Saturation(layout)
        self._triggers = TriggerEdges(layout)
        self._coil_rows = layout.picks("coil")
        self._last_sample: Array = np.zeros(len(layout.channels))
        self._sensor_names = [sensor.name for sensor in rig.sensors] if rig else []
        self._playback: Json | None = None
        self.bad: frozenset[str] = frozenset()
        self._latest: dict[str, Event] = {}  # of the kinds that a later recording should have too
        self.nulling = NullingStatus(State.OFF if rig else "replay")
        self.samples = 0
        self.lost_samples = 0
        self.alarms: dict[str, str] = {}

    def observe(self, tick: Tick, recording: bool = False) -> Tick:
        """The same tick, with the events that its samples show added."""
        events = list(tick.events)
        self.nulling, self._playback = tick.nulling, tick.playback or self._playback
        for event in events:
            if event.kind == "gain":
                self._saturation.set_limits(event.details["limits"])
        if block := tick.block:
            if missing := block.first_sample - self.samples:
                self.lost_samples += missing
                events.append(Event(self.samples, "gap", {"n_samples": missing}))
            self.samples = block.end
            self._last_sample = block.data[:, -1]
            events += self._saturation.update(block, tick.nulling.blinded)
            # Saturation is expected while the coils are being moved, unless it spoils a recording.
            if recording or tick.nulling.state in (*AT_REST, "replay"):
                self._saturation.latch()
            events += self._triggers.update(block)
        for event in events:
            if event.kind == "alarm":
                self.alarms[event.details["name"]] = event.details["message"]
            elif event.kind == "alarm_cleared":
                self.alarms.pop(event.details["name"], None)
            elif event.kind in ("calibration", "nulled"):
                self._latest[event.kind] = event
            elif event.kind == "bad":
                named = set(event.details["channels"])
                self.bad = self.bad | named if event.details["bad"] else self.bad - named
        return replace(tick, events=events)

    def acknowledge(self) -> None:
        self._saturation.acknowledge()

    def standing_events(self) -> list[Event]:
        """Earlier events that still hold, for a recording that starts now."""
        now = self.samples
        events = [Event(now, "state", {"state": str(self.nulling.state)})]
        events += [replace(event, sample=now) for event in self._latest.values()]
        if saturated := self._saturation.saturated:
            events.append(Event(now, "saturation_start", {"channels": saturated}))
        if self.bad:
            events.append(Event(now, "bad", {"channels": sorted(self.bad), "bad": True}))
        if self.nulling.gains and self._terms:
            events.append(Event(now, "setting", {"pid": self.nulling.gains.model_dump()}))
        for name, message in self.alarms.items():
            events.append(Event(now, "alarm", {"name": name, "message": message}))
        return events

    def coils(self) -> list[Json]:
        """For `info`."""
        return [
            {"name": name, "term": term, f"tolerance_{_unit(term)}": round(tolerance / NANO, 9)}
            for name, term, tolerance in zip(
                self._layout.names("coil"), self._terms, self._tolerances.tolist(), strict=False
            )
        ]

    def status(self) -> Json:
        residuals: Json = {"residual_nT": {}, "residual_nT_per_m": {}}
        nulling, known = self.nulling, self.nulling.residuals
        for index, term in enumerate(self._terms):
            value = None if known is None else _number(known[index] / NANO, 5)
            residuals[f"residual_{_unit(term)}"][term] = value
        currents = self._last_sample[self._coil_rows] / MILLI
        return {
            "state": str(self.nulling.state),
            "progress": round(self.nulling.progress, 3),
            "samples": self.samples,
            "lost_samples": self.lost_samples,
            "sfreq": self._layout.sfreq,
            **residuals,
            "coil_mA": _by_name(self._layout.names("coil"), currents, 6),
            "saturated": self._saturation.saturated,
            "range_used": _by_name(self._saturation.names, self._saturation.range_used, 3),
            "latched": self._saturation.latched,
            "bad": sorted(self.bad),
            "playback": self._playback,
            "sensors": dict(zip(self._sensor_names, map(str, nulling.sensors), strict=False)),
            "pid": nulling.gains.model_dump() if nulling.gains and self._terms else None,
            "prompt": asdict(nulling.prompt) if nulling.prompt else None,
            "alarms": dict(self.alarms),
        }


def _unit(term: str) -> str:
    return "nT_per_m" if is_gradient(term) else "nT"


def _by_name(names: list[str], values: Array, digits: int) -> Json:
    return {name: _number(v, digits) for name, v in zip(names, values.tolist(), strict=True)}


def _number(value: float, digits: int) -> float | None:
    return round(float(value), digits) if math.isfinite(value) else None
