"""Differences between pairs of channels, for a cleaned copy."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.errors import InputError, suggest
from opmctl.messages.channels import Channel, Layout
from opmctl.rig.schema import Gradiometer


class Gradiometers:
    """Adds a channel for each pair, after all the others."""

    def __init__(self, layout: Layout, pairs: Sequence[Gradiometer]) -> None:
        names = [channel.name for channel in layout.channels]
        for name in itertools.chain.from_iterable((pair.plus, pair.minus) for pair in pairs):
            if name not in names:
                raise InputError(
                    f'A gradiometer needs the channel "{name}". {suggest(name, names)}'
                )
        if taken := [pair.name for pair in pairs if pair.name in names]:
            raise InputError(f'There is a channel "{taken[0]}" already.')
        self._plus, self._minus = (
            [names.index(getattr(p, side)) for p in pairs] for side in ("plus", "minus")
        )
        self.layout = replace(
            layout, channels=(*layout.channels, *(Channel(p.name, "meg") for p in pairs))
        )
        self.record: Json = {"step": "gradiometers", "pairs": [pair.model_dump() for pair in pairs]}

    def extended(self, data: Array) -> Array:
        return np.vstack([data, data[self._plus] - data[self._minus]])
