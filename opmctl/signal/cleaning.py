"""Cleaning that needs only the present sample, so that live and offline give the same."""

from collections.abc import Collection, Sequence

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.errors import InputError
from opmctl.fields.harmonics import hfc_vectors, n_terms
from opmctl.messages.channels import Channel, Layout
from opmctl.textfiles.text import sensor_of
from opmctl.units import NANO

_LINE_WIDTH = 13 * NANO


class Linearise:
    """Undoes the response B / (1 + |B|²/B0²), as far as a sensor's wired axes show B."""

    def __init__(self, layout: Layout) -> None:
        self._rows = layout.picks("meg", "ref")
        names = [sensor_of(layout.channels[row].name) for row in self._rows]
        self._same_sensor = np.equal.outer(names, names) * 1.0
        self.record: Json = {"step": "linearise", "line_width_nT": _LINE_WIDTH / NANO}

    def apply(self, data: Array) -> None:
        squared = self._same_sensor @ np.nan_to_num(data[self._rows] / _LINE_WIDTH) ** 2
        data[self._rows] *= 2 / (1 + np.sqrt(np.maximum(1 - 4 * squared, 0)))


def field_vectors(channels: Sequence[Channel], order: int) -> Array:
    """What field correction projects out of these placed channels."""
    positions = np.array([channel.position for channel in channels])
    return hfc_vectors(positions, np.array([channel.direction for channel in channels]), order)


class FieldCorrection:
    """Projects out fields whose sources are far away. Bad and unplaced channels are left be."""

    def __init__(self, layout: Layout, order: int, bad: Collection[str]) -> None:
        channels = layout.channels
        self._rows = [
            i
            for i in layout.picks("meg")
            if channels[i].position and channels[i].direction and channels[i].name not in bad
        ]
        if len(self._rows) < n_terms(order) + 2:
            raise InputError(
                f"Field correction of order {order} needs at least {n_terms(order) + 2} good scalp "
                f"channels with positions, and there are {len(self._rows)}."
            )
        self._vectors = field_vectors([channels[row] for row in self._rows], order)
        self.record: Json = {
            "step": "hfc",
            "order": order,
            "channels": [channels[row].name for row in self._rows],
        }

    def apply(self, data: Array) -> None:
        data[self._rows] -= self._vectors @ (self._vectors.T @ data[self._rows])
