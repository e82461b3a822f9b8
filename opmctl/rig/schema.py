"""The keys of a rig file, each declared once with its bounds. docs/rig-files.md explains them."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from opmctl.errors import InputError
from opmctl.fields.frames import LengthUnit
from opmctl.fields.terms import Term, is_gradient
from opmctl.fields.tracker_frames import Frames, axes_of, point_of
from opmctl.messages.channels import TRIGGER_THRESHOLD_V
from opmctl.rig.terminals import module_entry_key, module_key
from opmctl.textfiles.settings import Settings
from opmctl.textfiles.text import name_problem
from opmctl.units import MILLI, NANO

FORMAT_VERSION = 1
MAX_SENSORS = 4096


def _usable_name(name: str) -> str:
    if problem := name_problem(name):
        raise ValueError(problem)
    return name


def _whole_number(key: str) -> str:
    if not re.fullmatch(r"[1-9][0-9]{0,77}", key):
        raise ValueError('a code is a whole number from 1 up, as in 5 = "left hand"')
    return key


def _has_length(vector: list[float]) -> list[float]:
    if math.hypot(*vector) < 1e-6:
        raise ValueError("a direction cannot be all zeros")
    return vector


def _right_handed(text: str) -> str:
    try:
        axes_of(text, "")
    except InputError:
        raise ValueError('name three axes that are right-handed, such as "-z,y,x"') from None
    return text


def _point(given: object) -> object:
    """It may be copied from the command line, where it is text."""
    try:
        return point_of(given, "").tolist() if isinstance(given, str) else given
    except InputError:
        raise ValueError("give three numbers, such as [0, 1200, 0]") from None


Axes = Annotated[str, AfterValidator(_right_handed)]
Name = Annotated[str, AfterValidator(_usable_name)]
Code = Annotated[str, AfterValidator(_whole_number)]
Terminal = Annotated[str, AfterValidator(str.strip), Field(min_length=1)]
Generation = Annotated[int, Field(ge=1, le=3)]
Positive = Annotated[float, Field(ge=1e-6, le=1e6)]
NonNegative = Annotated[float, Field(ge=0, le=1e6)]
Triple = Annotated[
    list[Annotated[float, Field(ge=-1e4, le=1e4)]], Field(min_length=3, max_length=3)
]
_HalfSide = Annotated[float, Field(ge=20, le=2000)]
AxisLabel = Literal["X", "Y", "Z"]
Mode = Literal["hold", "track", "follow"]
Place = Literal["references", "head"]
Options = dict[str, str | int | float | bool]
TerminalMode = Literal["rse", "nrse", "differential", "pseudo-differential"]


class ModuleSettings(Settings):
    """The keys of `[daq]` that one module or board may set for itself."""

    terminal_mode: TerminalMode | None = None
    sensor_range_V: Positive | None = None
    trigger_range_V: Positive | None = None
    output_range_V: Positive | None = None
    output_step_V: Positive | None = None
    module_limit_kS_per_s: Positive | None = None

    @property
    def given(self) -> dict[str, str | float]:
        return self.model_dump(exclude_none=True)


class Daq(Settings):
    backend: str = "ni"
    output_backend: str | None = None
    sensor_control: str | None = None
    rate_Hz: float = 0.0  # which leaves it to the sample source
    block_ms: Annotated[float, Field(ge=1, le=100)] = 5.0
    terminal_mode: TerminalMode = "rse"
    sensor_range_V: Positive = 5.0
    trigger_range_V: Positive = 10.0
    output_range_V: Positive = 10.0
    output_step_V: Positive | None = None
    module_limit_kS_per_s: Positive = 250.0
    mains_Hz: Annotated[float, Field(ge=10, le=400)] = 50.0
    watchdog_s: Annotated[float, Field(ge=0, le=100)] = 10.0
    options: Options = Field(default_factory=dict)
    modules: dict[str, ModuleSettings] = Field(default_factory=dict)

    def of(self, terminal: str) -> Self:
        """The settings that hold at `terminal`: its module's own, and these for the rest."""
        for name, own in self.modules.items():
            if module_entry_key(name) == module_key(terminal):
                return self.model_copy(update=own.given)
        return self

    @property
    def step_volts(self) -> float:
        return self.output_step_V or 2 * self.output_range_V / 2**16


class Axis(Settings):
    input: Terminal
    direction: Annotated[Triple, AfterValidator(_has_length)] | None = None
    channel: Name | None = None
    response: Annotated[float, Field(ge=0.1, le=10)] = 1.0


class SensorDefaults(Settings):
    generation: Generation = 1
    gain: float = 1.0  # the sensors' driver checks it
    warm_up_s: Positive = 600.0


class Sensor(SensorDefaults):
    name: Name
    role: Literal["scalp", "reference"] = "scalp"
    serial_port: Terminal | None = None
    slot: str | None = None
    position_mm: Triple | None = None
    axes: Annotated[dict[AxisLabel, Axis], Field(min_length=1)]

    @property
    def placed(self) -> bool:
        return self.position_mm is not None and all(a.direction for a in self.axes.values())

    def channel_name(self, label: AxisLabel) -> str:
        return self.axes[label].channel or f"{self.name}-{label}"


class Helmet(Settings):
    table: str
    units: LengthUnit | None = None


class Trigger(Settings):
    name: Name
    input: Terminal
    threshold_V: Positive = TRIGGER_THRESHOLD_V
    active_low: bool | None = None
    button: Name | None = None


class Fine(Settings):
    output: Terminal
    mA_per_V: Positive


class Coil(Settings):
    name: Name
    term: Term | None = None
    corners_mm: Annotated[list[Triple], Field(min_length=3, max_length=64)] | None = None
    turns: Annotated[int, Field(ge=1, le=10_000)] | None = None
    output: Terminal
    mA_per_V: Positive
    nT_per_mA: Positive | None = None
    nT_per_m_per_mA: Positive | None = None
    limit_mA: Positive
    slew_mA_per_s: Positive
    fine: Fine | None = None

    @model_validator(mode="after")
    def _strength_suits_term(self) -> Self:
        right, wrong = "nT_per_mA", "nT_per_m_per_mA"
        if self.corners_mm:
            if self.term or self.nT_per_mA or self.nT_per_m_per_mA or not self.turns:
                raise ValueError("a coil with corners_mm takes turns, and no term or strength")
            return self
        if self.term is None or self.turns:
            raise ValueError('give either the key "term", or corners_mm with turns')
        if is_gradient(self.term):
            right, wrong = wrong, right
        if getattr(self, right) is None or getattr(self, wrong) is not None:
            raise ValueError(f"give the strength of a {self.term} coil as {right}, not {wrong}")
        return self

    @property
    def unit(self) -> str:
        return "nT/m" if is_gradient(self.term or "") else "nT"

    @property
    def strength(self) -> float:
        """Nominal T/A or T/m/A, or a loop's turns. The true strength and polarity are measured."""
        return self.turns or (self.nT_per_mA or self.nT_per_m_per_mA or 0.0) * NANO / MILLI


class TrackGains(Settings):
    kp: NonNegative = 0.0
    ki_per_s: NonNegative = 25.0
    kd_s: NonNegative = 0.0
    measured: bool = True  # the gains follow the coils, and those above only stand in until then
    quiet_nT: Annotated[float, Field(ge=0, le=1)] = 0.0

    @model_validator(mode="before")
    @classmethod
    def _given_gains_are_kept(cls, given: object) -> object:
        if isinstance(given, dict) and given.keys() & {"kp", "ki_per_s", "kd_s"}:
            return {"measured": False, **given}
        return given


class Nulling(Settings):
    mode: Mode = "hold"
    at: Place = "references"
    volume_mm: Annotated[list[_HalfSide], Field(min_length=3, max_length=3)] = Field(
        default_factory=lambda: [200.0] * 3
    )
    on_stop: Literal["ramp", "hold"] = "ramp"
    tolerance_nT: Positive = 0.05
    tolerance_nT_per_m: Positive = 0.25
    probe_nT: Annotated[float, Field(ge=0.1, le=50)] = 4.0
    reading_lag_s: Annotated[float, Field(ge=0.2, le=10)] = 0.5
    timeout_s: Positive = 20.0
    runaway_nT: Positive = 1.0
    track: TrackGains = TrackGains()


class Gradiometer(Settings):
    name: Name
    plus: str
    minus: str


class Cleaning(Settings):
    """Of the live cleaned stream."""

    hfc_order: Annotated[int, Field(ge=0, le=3)] = 1
    linearise: bool = False


class Tracker(Settings):
    kind: str
    host: Terminal | None = None  # this computer
    command_port: Annotated[int, Field(ge=1, le=65535)] = 1510
    multicast: bool = False
    rigid_body: str | int | None = None
    axes: Axes = "x,y,z"
    origin_mm: Annotated[Triple, BeforeValidator(_point)] = Field(default_factory=lambda: [0.0] * 3)
    body_axes: Axes = "x,y,z"
    latency_ms: Annotated[float, Field(ge=0, le=200)] = 5.0  # if the cameras do not give theirs
    options: Options = Field(default_factory=dict)

    @property
    def frames(self) -> Frames:
        return Frames(self.axes, self.body_axes, ",".join(map(str, self.origin_mm)))


class Rig(Settings):
    format_version: Annotated[int, Field(ge=1)] = FORMAT_VERSION
    name: Name
    description: str = ""
    daq: Daq
    sensor_defaults: SensorDefaults = SensorDefaults()
    helmet: Helmet | None = None
    sensors: list[Sensor] = Field(default_factory=list, max_length=MAX_SENSORS)
    triggers: list[Trigger] = Field(default_factory=list, max_length=256)
    trigger_codes: dict[Code, Name] = Field(default_factory=dict)
    coils: list[Coil] = Field(default_factory=list)
    gradiometers: list[Gradiometer] = Field(default_factory=list)
    tracker: Tracker | None = None
    nulling: Nulling = Nulling()
    cleaning: Cleaning = Cleaning()

    @property
    def has_matrix_coils(self) -> bool:
        """Plain loops make no term of their own, so it is the helmet that steers them."""
        return any(coil.corners_mm for coil in self.coils)

    @property
    def steered_by_references(self) -> bool:
        return bool(self.coils) and not self.has_matrix_coils

    @property
    def block_size(self) -> int:
        return max(1, round(self.daq.rate_Hz * self.daq.block_ms * MILLI))
