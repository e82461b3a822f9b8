"""From samples and motion to a map: the steps that a live round and a recording have in common."""

from collections.abc import Collection, Iterable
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


def map_from(
    layout: Layout,
    parts: Iterable[tuple[int, Array]],
    motion: Motion,
    motion_start: float,
    rig: Rig | None,
    bad: Collection[str] = (),
) -> Mapped:
    """`parts` are runs of samples with the number of each one's first.

    `motion` is in the room's frame, and its time 0 is `motion_start` seconds into the samples.
    """
    require_motion(motion.rotations)
    scalp = [
        i
        for i in layout.picks("meg")
        if layout.channels[i].direction and layout.channels[i].name not in bad
    ]
    if not scalp:
        raise InputError("No good scalp channel has a position, so the field cannot be mapped.")
    times, means, peaks = _binned(layout, parts)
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


def _binned(layout: Layout, parts: Iterable[tuple[int, Array]]) -> tuple[Array, Array, Array]:
    size, n_channels = bin_size(layout), len(layout.channels)
    times, means, peaks = [np.zeros(0)], [np.zeros((n_channels, 0))], [np.zeros((n_channels, 0))]
    for first, data in parts:
        count = data.shape[1] // size
        bins = data[:, : count * size].reshape(n_channels, count, size)
        times.append((first + np.arange(count) * size + (size - 1) / 2) / layout.sfreq)
        means.append(bins.mean(axis=2))
        peaks.append(np.abs(bins).max(axis=2))
    if not (all_times := np.concatenate(times)).size:
        raise InputError("The recording is too short to map the field from.")
    return all_times, np.hstack(means), np.hstack(peaks)
