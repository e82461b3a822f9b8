"""A field map from a recording and a motion capture export."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.analysis.as_recorded import as_recorded
from opmctl.analysis.triggers import read_triggers
from opmctl.errors import InputError, suggest
from opmctl.fields.poses import Motion
from opmctl.fields.terms import term_fields
from opmctl.messages.states import STEERED, State
from opmctl.nulling.mapping.currents import correct, head_rms
from opmctl.nulling.mapping.samples import bin_size, map_from
from opmctl.recording import spans
from opmctl.recording.base import Recording, bad_channels
from opmctl.recording.readers.own import OwnRecording
from opmctl.units import MILLI, NANO, PICO

log = logging.getLogger(__name__)

_TRIMMED_S = 0.02
_PLANE = np.linspace(-0.15, 0.15, 31)


@dataclass(frozen=True)
class Frames:
    """Axes are written like "-z,y,x": which way each of the first frame's runs in the second."""

    axes: str = "x,y,z"  # the room's, in the tracker's
    body_axes: str = "x,y,z"  # the helmet's, in the rigid body's
    origin_mm: str = "0,0,0"  # the centre of the coils, in the tracker's

    def into_room(self, motion: Motion) -> Motion:
        to_room, to_helmet = _axes(self.axes, "--axes"), _axes(self.body_axes, "--body-axes")
        try:
            origin = np.array(self.origin_mm.split(","), dtype=float).reshape(3) * MILLI
        except ValueError:
            origin = np.full(3, np.nan)
        if not np.isfinite(origin).all():
            raise InputError(
                f'--origin-mm is "{self.origin_mm}". Give three numbers, such as 0,1200,0.'
            )
        return Motion(
            motion.times,
            (motion.positions - origin) @ to_room.T,
            to_room @ motion.rotations @ to_helmet.T,
            motion.start_in_take,
        )


def start_of_motion(recording: Recording, motion: Motion, channel: str | None) -> float:
    """Seconds into the recording at which the motion's first row lies.

    The trigger rises as the capture starts, which an export's first row may be long after.
    """
    if (late := motion.start_in_take) > _TRIMMED_S:
        log.warning(
            "The motion export starts %.2f s into its take. %s",
            late,
            f"{channel} is taken to mark the take's start."
            if channel
            else "Its first row is put at the recording's start: give --sync-trigger if it is not.",
        )
    if channel is None:
        return 0.0
    if channel not in (names := recording.layout.names("trigger")):
        raise InputError(f'There is no trigger "{channel}". {suggest(channel, names)}')
    line = read_triggers(recording).lines[names.index(channel)]
    if len(rises := line.starts[(line.values != 0) & (line.starts > 0)]):
        return float(rises[0]) / recording.layout.sfreq + late
    raise InputError(f"{channel} never rises. Start the recording before the motion capture.")


def map_recording(recording: Recording, motion: Motion, motion_start: float = 0.0) -> Json:
    """The keys of `fieldmap --json`."""
    rig, calibration = as_recorded(recording)
    layout = recording.layout
    mapped = map_from(
        layout, _steady_parts(recording), motion, motion_start, rig, bad_channels(recording)
    )
    found, step = mapped.field_map, 0.01 * np.eye(3)
    uniform = found.patterns(np.zeros(3))
    gradient = (found.patterns(step) - found.patterns(-step)).swapaxes(0, 1) / 0.02
    plane = found.centre + np.stack(np.meshgrid(_PLANE, [0], _PLANE, indexing="ij"), axis=-1)[:, 0]
    result: Json = {
        "field_nT": (uniform @ found.amounts / NANO).tolist(),
        "field_sd_nT": (found.spread(uniform) / NANO).tolist(),
        "gradient_nT_per_m": (gradient @ found.amounts / NANO).tolist(),
        "gradient_sd_nT_per_m": (found.spread(gradient) / NANO).tolist(),
        "head_rms_nT": head_rms(found) / NANO,
        "misfit_pT": found.misfit / PICO,
        "explained": 1 - (found.misfit / max(found.signal, 1e-30)) ** 2,
        "plane_nT": {"half_width_m": _PLANE[-1], "now": _magnitudes(found.field(plane))},
        "correction": None,
    }
    if rig and rig.coils and calibration and isinstance(recording, OwnRecording):
        plan = correct(found, rig, calibration, mapped.currents)
        result["plane_nT"]["corrected"] = _magnitudes(
            found.field(plane) + term_fields(plane) @ plan.terms
        )
        result |= {
            "corrected_head_rms_nT": plan.head_rms / NANO,
            "unreachable_rms_nT": plan.unreachable_rms / NANO,
            "limited": plan.limited,
            "correction": {
                "change_mA": dict(
                    zip(layout.names("coil"), (plan.change / MILLI).tolist(), strict=True)
                ),
                "references_nT": dict(
                    zip(layout.names("ref"), (mapped.references / NANO).tolist(), strict=True)
                ),
                "run": str(recording.manifest.source.get("run", "")),
                "sample": recording.manifest.first_sample + _steady(recording).start,
            },
        }
    return result


def _steady(recording: Recording) -> spans.Span:
    states = [*STEERED, State.REPLAY]
    span = spans.longest_in_states(recording, states) or spans.longest_in_states(
        recording, [State.OFF, State.MANUAL]
    )
    if span is None:
        raise InputError(
            "The sensors were not working during this recording. Record after nulling."
        )
    return span


def _steady_parts(recording: Recording) -> Iterator[tuple[int, Array]]:
    span, size = _steady(recording), 25 * bin_size(recording.layout)
    gaps = spans.gaps(recording)
    for start in range(span.start, span.stop, size):
        stop = min(start + size, span.stop)
        if not any(gap.start < stop and start < gap.stop for gap in gaps):
            yield start, recording.read(start, stop)


def _magnitudes(field: Array) -> list[list[float]]:
    return (np.linalg.norm(field, axis=-1) / NANO).round(4).tolist()


def _axes(text: str, option: str) -> Array:
    names = [re.fullmatch(r"\s*([+-]?)([xyz])\s*", part.lower()) for part in text.split(",")]
    rows = [
        np.eye(3)["xyz".index(name[2])] * (-1 if name[1] == "-" else 1) for name in names if name
    ]
    if len(names) != 3 or len(rows) != 3 or round(np.linalg.det(rows)) != 1:
        raise InputError(
            f'{option} is "{text}". Name three axes that are right-handed, such as -z,y,x.'
        )
    return np.array(rows)
