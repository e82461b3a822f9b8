"""The status, which says how things stand now. docs/protocol.md explains each key."""

from enum import StrEnum
from typing import Literal, Self

import msgspec

from opmctl.aliases import Json
from opmctl.errors import OpmctlError
from opmctl.messages.poses import Pose
from opmctl.messages.states import State

COSTLY_NOISE_PERCENT = 10  # from here on, the operator is told what tracking adds


class AlarmName(StrEnum):
    """A failed sensor's is "sensor NAME"."""

    DAQ = "daq"
    TRACKER = "tracker"
    NULLING = "nulling"
    COIL_LIMIT = "coil_limit"
    UNSTABLE = "unstable"
    FIELD_LOST = "field_lost"
    REFERENCES = "references"
    HELMET = "helmet"
    SENSORS = "sensors"
    UNCALIBRATED = "uncalibrated"
    RECORDING = "recording"
    DISK = "disk"
    SIDECARS = "sidecars"
    OUTPUTS_FILE = "outputs_file"
    CALIBRATION_FILE = "calibration_file"
    INTERNAL = "internal"


def sensor_alarm(sensor: str) -> str:
    return f"sensor {sensor}"


def as_json(message: msgspec.Struct) -> Json:
    return dict(msgspec.to_builtins(message, enc_hook=lambda numpy_scalar: numpy_scalar.item()))


class Message(msgspec.Struct, frozen=True):
    """Keys that a later release adds are passed over. Those added since the first have defaults."""

    def to_json(self) -> Json:
        return as_json(self)

    @classmethod
    def from_json(cls, fields: Json) -> Self:
        try:
            return msgspec.convert(fields, cls)
        except msgspec.ValidationError as error:
            raise OpmctlError(f"The daemon's {cls.__name__} is not understood: {error}.") from None


class Gains(Message, frozen=True):
    kp: float
    ki_per_s: float
    kd_s: float


class Prompt(Message, frozen=True):
    """A step that the operator has to take, and the channels whose readings they may give."""

    text: str
    channels: list[str] = []


class RecordingLabel(Message, frozen=True, omit_defaults=True):
    participant: str
    task: str
    run: int
    session: str = ""
    operator: str = ""
    notes: str = ""
    empty_room: bool = False


class RunInfo(Message, frozen=True):
    path: str
    label: RecordingLabel
    started_utc: str | None
    duration_s: float | None  # None unless it was closed
    writing: bool = False


class Timing(Message, frozen=True):
    period_ms: float
    median_ms: float
    p99_ms: float
    max_ms: float
    late_blocks: int
    worst_lag_ms: float = 0.0

    @property
    def words(self) -> str:
        return f"{self.median_ms:.2f} ms (99 %: {self.p99_ms:.2f}), {self.late_blocks} late"


class PlaybackStatus(Message, frozen=True):
    position_s: float
    length_s: float
    speed: float | Literal["max"]
    paused: bool
    loop: bool


class Head(Message, frozen=True):
    """As last seen, in the room's frame. The quaternion is x, y, z, w."""

    position_mm: list[float] | None
    quaternion: list[float] | None
    tracked: bool

    @classmethod
    def of(cls, pose: Pose, tracked: bool) -> Self:
        position = [round(1000 * metres, 2) for metres in pose.position]
        return cls(position, [round(part, 6) for part in pose.quaternion], tracked)


class HeadField(Message, frozen=True):
    """The rms over the head, and the rms error of the field that this was worked out from."""

    rms_nT: float
    sd_nT: float

    @property
    def words(self) -> str:
        return f"{self.rms_nT:.2f} ± {max(self.sd_nT, 0.01):.2f} nT"


class Status(Message, frozen=True, kw_only=True):
    state: State
    nulled: bool = False
    progress: float
    samples: int
    lost_samples: int
    sfreq: float
    residual_nT: dict[str, float | None]
    residual_nT_per_m: dict[str, float | None]
    coil_mA: dict[str, float | None]
    saturated: list[str]
    range_used: dict[str, float | None]
    latched: list[str]
    bad: list[str]
    playback: PlaybackStatus | None
    sensors: dict[str, str]
    pid: Gains | None
    prompt: Prompt | None
    alarms: dict[str, str]
    quiet_nT: float = 0.0
    tracking_noise_percent: float = 0.0
    head: Head | None = None
    on_helmet: bool = False
    nulled_at: str | None = None
    head_field: HeadField | None = None
    head_note: str | None = None
    refused: dict[str, str] = {}
    recording: str | None = None
    recorded_s: float | None = None
    stops_after_s: float | None = None
    last_recording: str | None = None
    cut_off: str | None = None
    runs_changed: int = 0
    trigger_counts: dict[str, int] = {}
    label: RecordingLabel | None = None
    disk_left_s: int | None = None
    loop: Timing | None = None
    log_count: int = 0

    @property
    def seconds(self) -> float:
        return self.samples / self.sfreq

    @property
    def noise_warning(self) -> str | None:
        if self.tracking_noise_percent < COSTLY_NOISE_PERCENT:
            return None
        if self.state == State.FOLLOW:
            percent = f"{self.tracking_noise_percent:.0f} %"
            return f"Following adds about {percent} noise. Field correction takes most of it out."
        mend = "widen the quiet band" if self.quiet_nT else "set a quiet band (track.quiet_nT)"
        return f"Tracking adds about {self.tracking_noise_percent:.0f} % noise: hold, or {mend}."

    def residual(self, term: str) -> float | None:
        """In nT, or nT/m for a gradient."""
        return (self.residual_nT if term in self.residual_nT else self.residual_nT_per_m)[term]


class LogEntry(Message, frozen=True):
    sample: int
    time: str
    alarm: bool
    text: str
