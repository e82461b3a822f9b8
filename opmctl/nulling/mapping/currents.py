"""From a field map to the currents that leave the least field over the head."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from opmctl.aliases import Array
from opmctl.fields.frames import head_points
from opmctl.fields.terms import TERMS, term_fields, term_patterns
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.mapping.fit import FieldMap
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import reference_channels
from opmctl.units import MILLI, NANO


@dataclass(frozen=True, eq=False)
class Correction:
    change: Array  # A, for each coil
    terms: Array  # what that adds to each of the eight terms
    head_rms: float  # T, afterwards
    unreachable_rms: float  # T, which would be left even with no limits
    limited: list[str]


def head_rms(field_map: FieldMap) -> float:
    return _rms(field_map.field(field_map.centre + head_points()))


def head_error(field_map: FieldMap) -> float:
    """The standard error of the map, as an rms over the head."""
    return _rms(field_map.spread(field_map.patterns(field_map.centre + head_points())))


def correct(field_map: FieldMap, rig: Rig, calibration: Calibration, currents: Array) -> Correction:
    """`currents` are those that flowed while it was mapped."""
    terms = calibration.terms_per_amp(rig)
    points = field_map.centre + head_points()
    room = field_map.field(points).ravel() / NANO
    per_mA = (term_fields(points) @ terms).reshape(len(room), -1) * MILLI / NANO
    limits = np.array([coil.limit_mA for coil in rig.coils])
    best = lsq_linear(
        per_mA, -room, (-limits - currents / MILLI, limits - currents / MILLI), "bvls"
    )
    free = np.linalg.lstsq(per_mA, -room)[0]
    return Correction(
        best.x * MILLI,
        terms @ best.x * MILLI,
        _rms(room + per_mA @ best.x) * NANO,
        _rms(room + per_mA @ free) * NANO,
        [coil.name for coil, active in zip(rig.coils, best.active_mask, strict=True) if active],
    )


def drift_seen(rig: Rig, references: Array, usable: list[bool]) -> Array | None:
    """(reference channels, n) -> the `drift` of `fit_map`, in the terms that they tell apart."""
    channels = [c for c, good in zip(reference_channels(rig), usable, strict=True) if good]
    if not channels or not all(channel.sensor.placed for channel in channels):
        return None
    positions, directions = np.array([(c.position, c.direction) for c in channels]).swapaxes(0, 1)
    patterns = term_patterns(TERMS, positions, directions)
    scaled, kept = patterns / ([1] * 3 + [0.15] * 5), list[int]()
    for term in range(min(len(TERMS), len(channels))):
        if np.linalg.cond(scaled[:, [*kept, term]]) < 10:
            kept.append(term)
    changes = references[usable] - references[usable].mean(axis=1, keepdims=True)
    at_origin = term_fields(np.zeros(3))
    affine = np.stack([at_origin, *(term_fields(np.eye(3)) - at_origin)], axis=1)
    return np.einsum("ijt,tn->nij", affine[..., kept], np.linalg.pinv(patterns[:, kept]) @ changes)


def _rms(field: Array) -> float:
    return float(np.sqrt(3 * np.mean(field**2)))
