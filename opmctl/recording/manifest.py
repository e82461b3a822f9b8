"""`_opmctl.json`: what the UCL/FIL sidecars have no place for."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import ConfigDict, Field, field_validator

from opmctl.aliases import Json
from opmctl.messages.channels import Channel, Layout
from opmctl.textfiles.settings import Settings

FORMAT_VERSION = 1

Words = Annotated[str, Field(max_length=200)]


class Label(Settings):
    """What the operator calls a recording, exactly as typed."""

    participant: Words = ""
    task: Words = ""
    run: Annotated[int, Field(ge=1, le=9999)] = 1
    session: Words = ""
    operator: Words = ""
    notes: Annotated[str, Field(max_length=4000)] = ""
    empty_room: bool = False


class Manifest(Settings):
    model_config = ConfigDict(strict=False, extra="ignore")

    format_version: int = FORMAT_VERSION
    software: str
    started_utc: str | None  # None in a copy of a file that had no date
    label: Label
    source: Json
    name: str
    sfreq: Annotated[float, Field(gt=1, le=1e6)]
    mains_Hz: Annotated[float, Field(gt=0, lt=1e4)] | None
    channels: Annotated[tuple[Channel, ...], Field(min_length=1)]
    device_to_head: Annotated[tuple[float, ...], Field(min_length=12, max_length=12)] | None = None
    cleaning: tuple[Json, ...] = ()
    trigger_codes: tuple[tuple[int, str], ...] = ()
    maker: str | None = "QuSpin"  # as the first release took it to be
    fif_first_sample: Annotated[int, Field(ge=0, lt=2**31)] = 0
    sidecar: Json = Field(default_factory=dict)
    first_sample: int  # in the count of the daemon that recorded it
    n_samples: int | None = None  # set on closing, so None means that it was never closed
    sha256: str | None = None  # of the samples; set on closing

    @field_validator("started_utc")
    @classmethod
    def _is_a_time(cls, text: str | None) -> str | None:
        if text is not None:
            datetime.fromisoformat(text)
        return text

    @property
    def started(self) -> datetime | None:
        return (
            datetime.fromisoformat(self.started_utc).astimezone(UTC) if self.started_utc else None
        )

    @property
    def layout(self) -> Layout:
        return Layout(
            self.name,
            self.sfreq,
            self.channels,
            self.mains_Hz,
            self.device_to_head,
            self.cleaning,
            self.trigger_codes,
            self.maker,
            self.started,
            self.fif_first_sample,
            sidecar=self.sidecar,
        )
