"""The info, which says what does not change during a run. docs/protocol.md explains each key."""

from opmctl.aliases import Json, Vector
from opmctl.messages.channels import Channel
from opmctl.messages.status import Message


class ChannelInfo(Message, frozen=True):
    name: str
    kind: str
    unit: str
    limit: float | None
    position_m: Vector | None
    direction: Vector | None

    @classmethod
    def of(cls, channel: Channel) -> "ChannelInfo":
        return cls(
            channel.name,
            channel.kind,
            channel.unit,
            channel.limit,
            channel.position,
            channel.direction,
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
    view_only: bool | None = None  # only in a reply, since it depends on who asks

    @property
    def simulated(self) -> bool:
        return self.source.get("kind") == "simulation"

    @property
    def replayed_file(self) -> str:
        return str(self.source.get("file", ""))
