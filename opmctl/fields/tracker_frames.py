"""From a head tracker's own axes to the room's and the helmet's."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.units import MILLI

if TYPE_CHECKING:
    from opmctl.fields.poses import Motion


@dataclass(frozen=True)
class Frames:
    """Axes are written like "-z,y,x": which way each of the first frame's runs in the second."""

    axes: str = "x,y,z"  # the room's, in the tracker's
    body_axes: str = "x,y,z"  # the helmet's, in the rigid body's
    origin_mm: str = "0,0,0"  # the centre of the coils, in the tracker's

    def into_room(self, motion: "Motion") -> "Motion":
        positions, rotations = self.converter()(motion.positions, motion.rotations)
        return type(motion)(motion.times, positions, rotations, motion.start_in_take)

    def converter(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Of (..., 3) metres, and (..., 3, 3) from the body's axes to the tracker's."""
        to_room, to_helmet = axes_of(self.axes, "--axes"), axes_of(self.body_axes, "--body-axes")
        origin = point_of(self.origin_mm, "--origin-mm") * MILLI
        return lambda places, turns: ((places - origin) @ to_room.T, to_room @ turns @ to_helmet.T)


def axes_of(text: str, option: str) -> Array:
    names = [re.fullmatch(r"\s*([+-]?)([xyz])\s*", part.lower()) for part in text.split(",")]
    rows = [
        np.eye(3)["xyz".index(name[2])] * (-1 if name[1] == "-" else 1) for name in names if name
    ]
    if len(names) != 3 or len(rows) != 3 or round(np.linalg.det(rows)) != 1:
        raise InputError(
            f'{option} is "{text}". Name three axes that are right-handed, such as -z,y,x.'
        )
    return np.array(rows)


def axes_text(matrix: Array) -> str:
    """The inverse of `axes_of`."""
    return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in matrix)


def point_of(text: str, option: str) -> Array:
    try:
        point = np.array(text.split(","), dtype=float).reshape(3)
    except ValueError:
        point = np.full(3, np.nan)
    if not np.isfinite(point).all():
        raise InputError(f'{option} is "{text}". Give three numbers, such as 0,1200,0.')
    return point
