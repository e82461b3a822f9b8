"""The info, which says what does not change during a run. docs/protocol.md explains each key."""

from typing import cast

import msgspec

from opmctl.aliases import Json, Vector
from opmctl.messages.channels import Channel, ChannelKind, Layout
from opmctl.messages.status import Message


class ChannelInfo(Message, frozen=True, omit_defaults=True):
    name: str
    kind: str
    unit: str
    limit: float | None
    position_m: Vector | None
    direction: Vector | None
    threshold_V: float | None = None
    active_low: bool | None = None
    button: str | None = None

    @classmethod
    def of(cls, channel: Channel) -> "ChannelInfo":
        return cls(
            channel.name,
            channel.kind,
            channel.unit,
            channel.limit,
            channel.position,
            channel.direction,
            channel.threshold,
            channel.active_low,
            channel.button,
        )

    @property
    def channel(self) -> Channel:
        place, kind = (self.position_m, self.direction), cast(ChannelKind, self.kind)
        return Channel(
            self.name, kind, self.limit, self.threshold_V, *place, self.active_low, self.button
        )


class CoilInfo(Message, frozen=True, omit_defaults=True):
    name: str
    term: str
    tolerance_nT: float | None = None
    tolerance_nT_per_m: float | None = None

    @property
    def tolerance(self) -> float:
        return self.tolerance_nT or self.tolerance_nT_per_m or 0.0

    @property
    def unit(self) -> str:
        return "nT/m" if self.tolerance_nT is None else "nT"


class CleaningInfo(Message, frozen=True):
    steps: list[str]
    extra_channels: list[str]
    hfc_order: int = 1
    linearise: bool = False
    # Each extra channel is the first of its pair less the second.
    pairs: dict[str, tuple[str, str]] = msgspec.field(default_factory=dict)


class MarkInfo(Message, frozen=True):
    position_s: float
    text: str


class Info(Message, frozen=True, kw_only=True, omit_defaults=True):
    name: str
    sfreq: float
    mains_Hz: float
    channels: list[ChannelInfo]
    coils: list[CoilInfo]
    cleaning: CleaningInfo
    source: Json  # as a recording stores it; its keys depend on its `kind`
    software: str
    run: str
    trigger_codes: tuple[tuple[int, str], ...] = ()
    marks: tuple[MarkInfo, ...] = ()  # of a replay
    terms: tuple[CoilInfo, ...] = ()  # that are nulled, where the coils have none of their own
    volume_mm: list[float] | None = None  # half of each side, with a head tracker
    view_only: bool | None = None  # only in a reply, since it depends on who asks

    @property
    def layout(self) -> Layout:
        channels, codes = tuple(c.channel for c in self.channels), self.trigger_codes
        return Layout(self.name, self.sfreq, channels, self.mains_Hz, trigger_codes=codes)

    @property
    def nulled_terms(self) -> list[CoilInfo]:
        return list(self.terms or self.coils)

    @property
    def simulated(self) -> bool:
        return self.source.get("kind") == "simulation"

    @property
    def replayed_file(self) -> str:
        return str(self.source.get("file", ""))
