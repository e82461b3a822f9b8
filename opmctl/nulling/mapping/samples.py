"""From samples and motion to a map: the steps that a live round and a recording have in common."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.fields.poses import Motion
from opmctl.messages.channels import SENSOR_LAG_S, Layout
from opmctl.nulling.mapping.currents import drift_seen
from opmctl.nulling.mapping.fit import FieldMap, fit_map, require_motion
from opmctl.rig.schema import Rig


@dataclass(frozen=True, eq=False)
class Mapped:
    field_map: FieldMap
    currents: Array  # the means while it was mapped
    references: Array


def bin_size(layout: Layout) -> int:
    """Two cycles of the mains, which then averages out."""
    return max(round(2 * layout.sfreq / layout.likely_mains_hz), 1)


class Bins:
    """Samples as means over two cycles of the mains, with their peaks."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._size = layout, bin_size(layout)
        self._parts: list[tuple[Array, Array, Array]] = []
        self._first, self._left = 0, np.zeros((len(layout.channels), 0))

    def add(self, first: int, data: Array) -> None:
        if self._left.size and first == self._first + self._left.shape[1]:
            first, data = self._first, np.hstack([self._left, data])
        size, count = self._size, data.shape[1] // self._size
        self._first, self._left = first + count * size, data[:, count * size :]
        if count:
            bins = data[:, : count * size].reshape(len(data), count, size)
            times = (first + np.arange(count) * size + (size - 1) / 2) / self.layout.sfreq
            self._parts.append((times, bins.mean(axis=2), np.abs(bins).max(axis=2)))

    def joined(self) -> tuple[Array, Array, Array]:
        if not self._parts:
            raise InputError("The recording is too short to map the field from.")
        times, means, peaks = map(np.hstack, zip(*self._parts, strict=True))
        return times, means, peaks


def map_from(
    bins: Bins, motion: Motion, motion_start: float, rig: Rig | None, bad: Collection[str] = ()
) -> Mapped:
    """`motion` is in the room's frame. Its time 0 is `motion_start` seconds into the samples."""
    layout = bins.layout
    require_motion(motion.rotations)
    scalp = [
        i
        for i in layout.picks("meg")
        if layout.channels[i].direction and layout.channels[i].name not in bad
    ]
    if not scalp:
        raise InputError("No good scalp channel has a position, so the field cannot be mapped.")
    times, means, peaks = bins.joined()
    times = times - SENSOR_LAG_S - motion_start
    in_range = peaks < np.array([[channel.limit or np.inf] for channel in layout.channels])
    references = layout.picks("ref")
    working = [layout.channels[i].name not in bad and in_range[i].mean() > 0.9 for i in references]
    keep = motion.tracked(times) & in_range[np.array(references, int)[working]].all(axis=0)
    if np.count_nonzero(keep) < 50:
        raise InputError(
            "The recording and the motion hardly overlap. Check how they are lined up."
        )
    times, means, in_range = times[keep], np.nan_to_num(means[:, keep]), in_range[:, keep]

    drift = drift_seen(rig, means[references], working) if rig else None
    # With no geometry, each channel is regressed on the references; with no references, on time.
    nuisance = means[references][working].T if any(working) else times[:, None]
    field_map = fit_map(
        [layout.channels[i] for i in scalp],
        means[scalp],
        in_range[scalp],
        motion.at(times),
        drift,
        nuisance - nuisance.mean(axis=0) if drift is None else nuisance[:, :0],
    )
    return Mapped(
        field_map, means[layout.picks("coil")].mean(axis=1), means[references].mean(axis=1)
    )
