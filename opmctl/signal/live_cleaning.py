"""The rig's live cleaning, as the cleaned stream, the console and the averages all apply it."""

import contextlib
from dataclasses import replace

import msgspec
import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.messages.channels import Channel, Layout
from opmctl.messages.info import CleaningInfo
from opmctl.signal.cleaning import FieldCorrection, Linearise


class LiveCleaning:
    def __init__(self, wired: Layout, settings: CleaningInfo) -> None:
        self.wired, self._settings = wired, settings
        rows = {channel.name: row for row, channel in enumerate(wired.channels)}
        self._plus, self._minus = (
            [rows[p[end]] for p in settings.pairs.values()] for end in (0, 1)
        )
        added = (Channel(name, "meg") for name in settings.pairs)
        self.layout = replace(wired, channels=(*wired.channels, *added))
        self._steps: list[Linearise | FieldCorrection] = []
        self._bad: frozenset[str] | None = None

    def describe(self, bad: frozenset[str]) -> CleaningInfo:
        self._prepare(bad)
        steps = [step.record["step"] for step in self._steps] + ["gradiometers"] * bool(self._plus)
        return msgspec.structs.replace(
            self._settings, steps=steps, extra_channels=list(self._settings.pairs)
        )

    def clean(self, data: NDArray[np.floating], bad: frozenset[str]) -> Array:
        """From the channels of `wired` to those of `layout`."""
        self._prepare(bad)
        out = data.astype(float)
        for step in self._steps:
            step.apply(out)
        return np.vstack([out, out[self._plus] - out[self._minus]]) if self._plus else out

    def spoilt_by(self, bad: frozenset[str]) -> frozenset[str]:
        return bad.union(name for name, pair in self._settings.pairs.items() if bad & set(pair))

    def _prepare(self, bad: frozenset[str]) -> None:
        if bad != self._bad:
            self._bad = bad
            self._steps = [Linearise(self.wired)] if self._settings.linearise else []
            # With too few channels there is no correction, and `describe` shows as much.
            with contextlib.suppress(InputError):
                if self._settings.hfc_order:
                    self._steps.append(FieldCorrection(self.wired, self._settings.hfc_order, bad))
