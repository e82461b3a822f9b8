"""Mu-metal walls, as the mirror images of the wires in them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.coils.biot_savart import wire_field


def image_field(segments: Array, points: Array, room: Sequence[float]) -> Array:
    """What the walls add: (n, 3) points -> (n, 3) tesla per ampere.

    `room` is the sides of a box about the origin. The nearest 26 images are within 1 % of all.
    """
    return np.sum([wire_field(image, points) for image in images(segments, room)], axis=0)


def images(segments: Array, room: Sequence[float]) -> Iterator[Array]:
    for steps in itertools.product((-1, 0, 1), repeat=3):
        if any(steps):
            n = np.array(steps)[:, None]
            yield n * np.array(room)[:, None] + (-1.0) ** n * segments
