"""The cleaned stream. It is made only while someone listens, and never in the control thread."""

import contextlib

from opmctl.errors import InputError
from opmctl.messages.channels import Block, Layout
from opmctl.messages.info import CleaningInfo
from opmctl.rig.schema import Cleaning, Rig
from opmctl.signal.cleaning import FieldCorrection, Gradiometers, Linearise


class LiveCleaning:
    def __init__(self, layout: Layout, rig: Rig | None) -> None:
        self._layout, self._settings = layout, rig.cleaning if rig else Cleaning()
        names = {channel.name for channel in layout.channels}
        pairs = [
            p
            for p in (rig.gradiometers if rig else [])
            if {p.plus, p.minus} <= names and p.name not in names
        ]
        self._pairs, self._pair_names = Gradiometers(layout, pairs), [pair.name for pair in pairs]
        self._steps: list[Linearise | FieldCorrection] = []
        self._bad: frozenset[str] | None = None

    def describe(self, bad: frozenset[str]) -> CleaningInfo:
        self._prepare(bad)
        steps = [step.record["step"] for step in self._steps]
        return CleaningInfo(steps + ["gradiometers"] * bool(self._pair_names), self._pair_names)

    def clean(self, block: Block, bad: frozenset[str]) -> Block:
        self._prepare(bad)
        data = block.data.copy()
        for step in self._steps:
            step.apply(data)
        return Block(block.first_sample, self._pairs.extended(data))

    def _prepare(self, bad: frozenset[str]) -> None:
        if bad != self._bad:
            self._bad, self._steps = (
                bad,
                [Linearise(self._layout)] if self._settings.linearise else [],
            )
            # With too few channels there is no correction, and `describe` shows as much.
            with contextlib.suppress(InputError):
                if self._settings.hfc_order:
                    self._steps.append(FieldCorrection(self._layout, self._settings.hfc_order, bad))
