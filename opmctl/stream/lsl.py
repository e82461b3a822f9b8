"""Passes a daemon's stream on to Lab Streaming Layer, as a client in a process of its own."""

from typing import Any

import numpy as np

from opmctl.devices.lsl.library import load_lsl
from opmctl.messages.channels import Block
from opmctl.messages.events import AnyEvent, Event, Mark, Trigger, typed
from opmctl.messages.info import Info
from opmctl.stream.client import Client

_TYPES = {"meg": "mag", "ref": "ref_meg", "trigger": "stim", "coil": "misc", "other": "misc"}
_UNITS = {"T": "tesla", "V": "volts", "A": "amperes"}
_FASTEST_DRIFT = 2e-4  # between the DAQ's crystal and the PC's


class SampleClock:
    """Sample numbers as times on the PC's clock.

    A block can arrive late but never early, so the line follows the earliest arrivals. It may move
    only about as fast as two crystals can drift apart, which keeps the timestamps evenly spaced.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._zero: float | None = None
        self._seen = 0.0

    def arrived(self, block: Block, now: float) -> None:
        zero, seconds = now - block.end / self._sfreq, block.data.shape[1] / self._sfreq
        if self._zero is None:
            self._zero = zero
        else:
            # For the first second it is still finding the line, and may close in quickly.
            earlier = 0.5 if self._seen < 1 else 10 * _FASTEST_DRIFT
            self._zero += min(max(zero - self._zero, -earlier * seconds), _FASTEST_DRIFT * seconds)
        self._seen += seconds

    def time_of(self, sample: Any) -> Any:
        return None if self._zero is None else self._zero + sample / self._sfreq


def bridge(client: Client, name: str, network: bool) -> None:
    """Until the daemon stops."""
    lsl, info = load_lsl("mne_lsl.lsl", network), Info.from_json(client.info())
    samples = lsl.StreamOutlet(_describe(lsl, name, info), max_buffered=30)
    markers = lsl.StreamOutlet(
        lsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{info.run}-markers")
    )
    clock = SampleClock(info.sfreq)
    for item in client.stream():
        if isinstance(item, Block):
            clock.arrived(item, lsl.local_clock())
            times = clock.time_of(np.arange(item.first_sample, item.end))
            if len(times) == 1:
                samples.push_sample(item.data[:, 0].copy(), float(times[0]))
            else:
                samples.push_chunk(np.ascontiguousarray(item.data.T), times)
        elif isinstance(item, Event) and (text := _marker(typed(item))):
            markers.push_sample([text], clock.time_of(item.sample) or lsl.local_clock())


def _describe(lsl: Any, name: str, info: Info) -> Any:
    channels = info.channels
    stream = lsl.StreamInfo(name, "MEG", len(channels), info.sfreq, "float64", info.run)
    stream.set_channel_names([channel.name for channel in channels])
    stream.set_channel_types([_TYPES[channel.kind] for channel in channels])
    stream.set_channel_units([_UNITS[channel.unit] for channel in channels])
    return stream


def _marker(event: AnyEvent) -> str | None:
    if isinstance(event, Trigger) and event.high:
        return event.channel
    return event.text.encode(errors="replace").decode() if isinstance(event, Mark) else None
