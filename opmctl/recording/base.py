"""What every reader offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Protocol

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.fields.frames import LengthUnit
from opmctl.messages.channels import Block, Layout
from opmctl.messages.events import AnyEvent, Bad, bad_after
from opmctl.messages.poses import Pose
from opmctl.recording.manifest import Label
from opmctl.recording.placing import placed

MAX_CHANNELS = 20_000
_CHUNK_VALUES = 2**19

Progress = Callable[[int], None]  # is told how many samples are done


@dataclass(frozen=True)
class ReadOptions:
    """For what a file can leave unclear."""

    position_units: LengthUnit | None = None
    precision: Literal["single", "double"] | None = None
    helmet: Path | None = None
    landmarks: tuple[Path, ...] = ()


class Timeline(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def n_samples(self) -> int: ...

    @property
    def events(self) -> list[AnyEvent]:
        """In order. Channels that the file marks bad are a `bad` event."""


class Recording(Timeline, Protocol):
    @property
    def label(self) -> Label: ...

    def poses(self) -> list[Pose]:
        """Of the helmet, if a head tracker ran."""

    def read(self, start: int, stop: int) -> Array:
        """(channels, stop - start), in SI units. It is the caller's to change."""


class Opened:
    """What the readers share. Options given by the user amend these after reading."""

    layout: Layout
    label: Label = Label()
    n_samples: int
    events: list[AnyEvent]
    scale: Array  # from what `read_stored` gives to SI units, for each channel
    gains: Array | float = 1.0  # the second calibration that is in `scale`
    prefix: str  # that the names of the files beside it share
    positions_from: Path | None = None

    def read(self, start: int, stop: int) -> Array:
        return self.read_stored(start, stop) * self.scale[:, None]

    def poses(self) -> list[Pose]:
        return []

    def read_stored(self, start: int, stop: int) -> Array:
        raise NotImplementedError

    def place(self, table: Path, unit: LengthUnit | None) -> None:
        channels, gains = placed(self.layout.channels, table, unit)
        given = np.where(np.isnan(gains), self.gains, gains)
        self.scale, self.gains = self.scale * self.gains / given, given
        self.layout, self.positions_from = replace(self.layout, channels=channels), table


def chunk_size(n_channels: int) -> int:
    """How many samples make a few megabytes."""
    return max(_CHUNK_VALUES // n_channels, 1)


def chunks(recording: Recording, progress: Progress | None = None) -> Iterator[Block]:
    """The whole recording, a few megabytes at a time."""
    size = chunk_size(len(recording.layout.channels))
    for start in range(0, recording.n_samples, size):
        stop = min(start + size, recording.n_samples)
        yield Block(start, recording.read(start, stop))
        if progress:
            progress(stop)


def bad_channels(recording: Timeline) -> set[str]:
    """As things stood at the end."""
    return {channel.name for channel in recording.layout.channels} & bad_after(recording.events)


def marked_bad(names: list[str]) -> list[AnyEvent]:
    return [Bad(names, True)] if names else []


def require_sane(source: object, n_channels: int, sfreq: float) -> None:
    if not 0 < n_channels <= MAX_CHANNELS:
        raise InputError(f"{source}: has {n_channels} channels. From 1 to {MAX_CHANNELS} are read.")
    if not 10 <= sfreq <= 1e6:
        raise InputError(f"{source}: gives a rate of {sfreq:g} Hz. From 10 Hz to 1 MHz is read.")
