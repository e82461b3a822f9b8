"""The arguments of each command, with their bounds. docs/protocol.md says what each does."""

from typing import Annotated, Literal

from pydantic import Field

from opmctl.textfiles.settings import Settings

_Gain = Annotated[float, Field(ge=0, le=1e6)]
_Modest = Annotated[float, Field(ge=-1e6, le=1e6)]


class Null(Settings):
    action: Literal["start", "hold", "track", "follow", "recover", "off"]
    recalibrate: bool = False
    at: Literal["references", "head"] | None = None


class Zero(Settings):
    pass


class StartSensors(Settings):
    pass


class SetGain(Settings):
    gain: float  # which settings there are is for the sensors' driver to say
    sensors: list[str] = Field(default_factory=list)


class Confirm(Settings):
    applied_nT: dict[str, Annotated[float, Field(ge=-500, le=500)]] = Field(default_factory=dict)


class SetCurrents(Settings):
    coil_mA: Annotated[dict[str, float], Field(min_length=1)]


class SetPid(Settings):
    kp: _Gain | None = None
    ki_per_s: _Gain | None = None
    kd_s: _Gain | None = None
    quiet_nT: Annotated[float, Field(ge=0, le=1)] | None = None


class SetBad(Settings):
    channels: Annotated[list[str], Field(min_length=1)]
    bad: bool = True


class ApplyMap(Settings):
    change_mA: dict[str, _Modest]
    references_nT: dict[str, _Modest]
    run: str
    sample: int
    head_rms_nT: _Gain | None = None  # that the map expects to be left
    head_rms_sd_nT: _Gain = 0.0


class Play(Settings):
    paused: bool | None = None
    loop: bool | None = None
    speed: Annotated[float, Field(ge=0.001, le=1000)] | Literal["max"] | None = None
    position_s: float | None = None
    lead_in_s: Annotated[float, Field(ge=0, le=60)] = 0.0


class AddMark(Settings):
    text: Annotated[str, Field(min_length=1, max_length=4000)]


# Those that are carried out by the source of samples, between two of its blocks.
LoopCommand = (
    Null | Zero | StartSensors | SetGain | Confirm | SetCurrents | SetPid | SetBad | ApplyMap | Play
)
