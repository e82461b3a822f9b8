"""Passes a daemon's stream on to Lab Streaming Layer, as a client in a process of its own."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from opmctl.aliases import Json
from opmctl.errors import need
from opmctl.messages.channels import Block
from opmctl.messages.events import Event
from opmctl.stream.client import Client
from opmctl.textfiles.writing import scratch_folder

_TYPES = {"meg": "mag", "ref": "ref_meg", "trigger": "stim", "coil": "misc", "other": "misc"}
_UNITS = {"T": "tesla", "V": "volts", "A": "amperes"}
_FASTEST_DRIFT = 2e-4  # between the DAQ's crystal and the PC's

LOOPBACK_ONLY = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""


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


def load_lsl(network: bool, folder: Path) -> Any:
    """liblsl reads its settings once, so this comes first. A lab's own settings file wins."""
    if not network and "LSLAPICFG" not in os.environ:
        (folder / "lsl_api.cfg").write_text(LOOPBACK_ONLY)
        os.environ["LSLAPICFG"] = str(folder / "lsl_api.cfg")
    return need("mne_lsl.lsl", "lsl")


def bridge(client: Client, name: str, network: bool) -> None:
    """Until the daemon stops."""
    with scratch_folder(Path(tempfile.gettempdir()), "opmctl-lsl-") as folder:
        lsl = load_lsl(network, folder)
        info = client.info()
        samples = lsl.StreamOutlet(_describe(lsl, name, info), max_buffered=30)
        markers = lsl.StreamOutlet(
            lsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{info['run']}-markers")
        )
    clock = SampleClock(info["sfreq"])
    for item in client.stream():
        if isinstance(item, Block):
            clock.arrived(item, lsl.local_clock())
            times = clock.time_of(np.arange(item.first_sample, item.end))
            if len(times) == 1:
                samples.push_sample(item.data[:, 0].copy(), float(times[0]))
            else:
                samples.push_chunk(np.ascontiguousarray(item.data.T), times)
        elif isinstance(item, Event) and (text := _marker(item)):
            markers.push_sample([text], clock.time_of(item.sample) or lsl.local_clock())


def _describe(lsl: Any, name: str, info: Json) -> Any:
    channels = info["channels"]
    stream = lsl.StreamInfo(name, "MEG", len(channels), info["sfreq"], "float64", info["run"])
    stream.set_channel_names([channel["name"] for channel in channels])
    stream.set_channel_types([_TYPES[channel["kind"]] for channel in channels])
    stream.set_channel_units([_UNITS[channel["unit"]] for channel in channels])
    return stream


def _marker(event: Event) -> str | None:
    if event.kind == "trigger" and event.details["high"]:
        return str(event.details["channel"])
    return (
        str(event.details["text"]).encode(errors="replace").decode()
        if event.kind == "mark"
        else None
    )
