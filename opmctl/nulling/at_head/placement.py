"""Where the scalp sensors are in the room, and which way each axis reads, from their responses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.fields.frames import HELMET_TO_ROOM
from opmctl.fields.local import HEAD_RADIUS
from opmctl.fields.rotations import nearest_orthogonal, nearest_rotation
from opmctl.fields.terms import TERMS, term_fields
from opmctl.nulling.at_head.responses import Responses
from opmctl.rig.schema import Sensor
from opmctl.units import MILLI

_LEAST_SENSORS = 2
_GAINS = 0.5, 1.5  # of an axis, against the references
_FURTHEST = 0.07  # m: the helmet's centre from that of the coils
_REACH = 0.2  # m: a sensor that the rig file does not place
_MOST_TILT_DEG = 60
_MOST_SKEW = 0.3  # of a sensor's three axes from being square
_MOST_STRAY = 0.06  # m, rms: the sensors from their places on the helmet
_MOST_UNREST = 0.3
_SWAY = 0.3  # m for each radian of unrest: how far a head that turns also moves
_SEATED = 0.03  # m: how near the centre a head usually is


class HeadNotFound(Exception):
    """The scalp sensors cannot tell the field at the head. The message says why."""


@dataclass(frozen=True, eq=False)
class Placement:
    positions: Array  # (sensors, 3), in the room
    directions: Array  # (sensors, 3 axes, 3), each the way that its reading rises
    valid: Mask  # (sensors, 3)


def place(responses: Responses, terms: Sequence[str], sensors: Sequence[Sensor]) -> Placement:
    if responses.unrest > _MOST_UNREST:
        raise HeadNotFound("The helmet is moving too much.")
    uniform = responses.per_term[..., [terms.index(term) for term in TERMS[:3]]]
    gains = np.linalg.norm(uniform, axis=-1)
    valid = responses.valid & (gains > _GAINS[0]) & (gains < _GAINS[1])
    if np.count_nonzero(valid) < responses.valid.sum() / 2:
        raise HeadNotFound("The helmet is moving, or is outside the coils' uniform field.")
    directions = uniform / np.where(valid, gains, np.inf)[..., None]
    whole = valid.all(axis=1)
    square = nearest_orthogonal(directions[whole])
    if whole.any() and np.median(np.linalg.norm(square - directions[whole], axis=-1)) > _MOST_SKEW:
        raise HeadNotFound("The helmet is moving, or is outside the coils' uniform field.")
    directions[whole] = square
    positions = _positions(responses, terms, directions, np.where(valid, gains, np.inf))
    placed = np.array([sensor.placed for sensor in sensors]) & valid.any(axis=1)
    if np.count_nonzero(placed) >= _LEAST_SENSORS:
        chosen = [sensor for sensor, good in zip(sensors, placed, strict=True) if good]
        positions[placed] = _on_helmet(chosen, positions[placed], directions[placed], responses)
    if np.median(np.linalg.norm(positions[valid.any(axis=1)], axis=1)) > _REACH:
        raise HeadNotFound("The scalp sensors are not around the centre of the coils.")
    return Placement(positions, directions, valid)


def _positions(
    responses: Responses, terms: Sequence[str], directions: Array, gains: Array
) -> Array:
    """What an axis reads of a gradient is in proportion to where it is."""
    gradients = [index for index, term in enumerate(terms) if term not in TERMS[:3]]
    matrices = term_fields(np.eye(3), [terms[index] for index in gradients])
    weights = 1 / np.hypot(responses.errors[gradients], 0.003)
    design = np.einsum("sai,jig->sagj", directions, matrices * weights).reshape(len(gains), -1, 3)
    seen = (responses.per_term[..., gradients] / gains[..., None] * weights).reshape(len(gains), -1)
    gram = design.swapaxes(1, 2) @ design + np.eye(3)  # a metre is as good as unknown
    return np.linalg.solve(gram, design.swapaxes(1, 2) @ seen[..., None])[..., 0]


def _on_helmet(
    sensors: Sequence[Sensor], found: Array, directions: Array, responses: Responses
) -> Array:
    """The rig file's positions, moved as one body to where they were found."""
    given = np.array([sensor.position_mm for sensor in sensors]) * MILLI
    axes = np.zeros_like(directions)
    for row, sensor in zip(axes, sensors, strict=True):
        for label, axis in sensor.axes.items():
            row["XYZ".index(label)] = (given_as := np.array(axis.direction)) / np.linalg.norm(
                given_as
            )
    spread = (found - found.mean(axis=0)).T @ (given - given.mean(axis=0)) / HEAD_RADIUS**2
    rotation = nearest_rotation(spread + 0.01 * HELMET_TO_ROOM)
    for _ in range(3):  # a reading may run either way along its axis
        signs = np.sign((directions * (axes @ rotation.T)).sum(axis=-1, keepdims=True))
        along = np.einsum("sai,saj->ij", directions * signs, axes)
        rotation = nearest_rotation(spread + along + 0.01 * HELMET_TO_ROOM)
    turned = given @ rotation.T
    centre = np.median(found - turned, axis=0)
    sway = _SWAY * responses.unrest
    if (distance := np.linalg.norm(centre)) > _FURTHEST + sway:
        raise HeadNotFound(
            f"The helmet is about {100 * distance:.0f} cm from the centre of the coils."
        )
    if np.median(np.linalg.norm(found - turned - centre, axis=1)) > _MOST_STRAY:
        raise HeadNotFound("The scalp sensors are not arranged as the rig file says.")
    if (tilt := np.degrees(np.arccos(np.clip(rotation[1, 2], -1, 1)))) > _MOST_TILT_DEG:
        raise HeadNotFound(f"The helmet is {tilt:.0f}° from upright, so it may not be on a head.")
    return np.asarray(turned + centre * _SEATED**2 / (_SEATED**2 + sway**2))
