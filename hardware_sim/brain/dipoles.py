"""The fields of the body's sources, in the helmet's frame."""

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.coils.biot_savart import MU0_OVER_4PI


def current_dipole_fields(points: Array, places: Array, moments: Array) -> Array:
    """(n, 3) points outside a conducting sphere at the origin -> (n, 3, dipoles). Sarvas, 1987."""
    r, a = points[:, None], points[:, None] - places
    r_size, a_size = (np.linalg.norm(v, axis=-1, keepdims=True) for v in (r, a))
    along = (a * r).sum(axis=-1, keepdims=True) / a_size
    f = a_size**2 * (r_size + along)
    slope = (a_size**2 / r_size + along + 2 * a_size + 2 * r_size) * r
    slope = slope - (a_size + 2 * r_size + along) * places
    turned = np.cross(moments, places)
    fields = (f * turned - (turned * r).sum(axis=-1, keepdims=True) * slope) / f**2
    return MU0_OVER_4PI * fields.swapaxes(1, 2)


def magnetic_dipole_field(points: Array, place: Array, moment: Array) -> Array:
    """(n, 3) -> (n, 3)."""
    offsets = points - place
    sizes = np.linalg.norm(offsets, axis=1, keepdims=True)
    return MU0_OVER_4PI * (3 * offsets * (offsets @ moment)[:, None] / sizes**2 - moment) / sizes**3
