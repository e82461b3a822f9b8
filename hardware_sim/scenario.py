"""What happens in the room. The defaults are the standard imperfect room.

Every nulling figure is measured with these defaults. They are chosen so that references alone land
where Boto et al. (2018) did; changing one to improve a figure makes that figure meaningless.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Spread = Annotated[float, Field(ge=0, le=1e4)]
Signed = Annotated[float, Field(ge=-1e4, le=1e4)]
Triple = Annotated[list[Signed], Field(min_length=3, max_length=3)]
Delay = Annotated[float, Field(ge=0, le=1000)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class RoomSettings(_Section):
    field_nT: Triple = [22.0, 8.0, 6.0]
    dbx_dz_nT_per_m: Signed = 10.0
    dbz_dz_nT_per_m: Signed = 4.0
    other_gradients_sd_nT_per_m: Spread = 1.0
    second_order_sd_nT_per_m2: Spread = 1.0
    mains_rms_pT: Spread = 5.0
    cameras_rms_pT: Spread = 0.0  # at 83 and 120 Hz


class DriftSettings(_Section):
    rms_pT: Spread = 20.0
    peak_to_peak_nT: Spread = 0.0  # a larger wander, on top of the above
    vehicle_nT: Spread = 0.0
    vehicle_interval_s: Annotated[float, Field(ge=10)] = 40.0


class SensorSettings(_Section):
    gain_sd_percent: Annotated[float, Field(ge=0, le=20)] = 3.0
    direction_sd_deg: Spread = 1.0
    reference_position_sd_mm: Annotated[float, Field(ge=0, le=50)] = 3.0
    zero_offset_sd_nT: Spread = 0.08
    crosstalk_percent: Annotated[float, Field(ge=0, le=20)] = 3.0
    reading_lag_s: Annotated[float, Field(gt=0)] = 0.5
    reading_noise_pT: Spread = 20.0
    delay_ms: Delay = 3.0


class CoilSettings(_Section):
    strength_spread_percent: Annotated[float, Field(ge=0, lt=100)] = 20.0
    delay_ms: Delay = 1.0
    fine_gain_sd_percent: Annotated[float, Field(ge=0, le=20)] = 1.0
    disconnected: list[str] = []
    wires: dict[str, str] = {}  # by coil: a file from `opmctl coils design`


class HeadSettings(_Section):
    """Amplitudes along and about the room's x, y and z. A nod is about z."""

    translation_mm: Triple = [0.0, 0.0, 0.0]
    rotation_deg: Triple = [0.0, 0.0, 0.0]
    frequency_Hz: Annotated[float, Field(gt=0, le=5)] = 0.4


class TriggerSettings(_Section):
    interval_s: Annotated[float, Field(gt=0)] = 1.0
    width_s: Annotated[float, Field(gt=0)] = 0.05


class BrainSettings(_Section):
    task: Literal["none", "finger", "tones", "rest"] = "none"  # with none, the helmet is empty
    coupling: Annotated[float, Field(ge=0, le=1)] = 0.8  # at rest, of the motor areas' envelopes


class Scenario(_Section):
    format_version: Annotated[int, Field(ge=1, le=1)] = 1
    description: str = ""
    room: RoomSettings = RoomSettings()
    drift: DriftSettings = DriftSettings()
    sensors: SensorSettings = SensorSettings()
    coils: CoilSettings = CoilSettings()
    head: HeadSettings = HeadSettings()
    triggers: TriggerSettings = TriggerSettings()
    brain: BrainSettings = BrainSettings()
