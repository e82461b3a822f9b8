"""The field around the head, from how the scalp sensors' signals change as it moves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from opmctl.aliases import Array, Mask
from opmctl.errors import InputError
from opmctl.fields.harmonics import harmonic_fields, n_terms
from opmctl.messages.channels import Channel

ORDER = 3  # uniform, gradient and second-order terms
_LEAST_TURN_DEG = 2.0  # as a standard deviation
_MOVEMENTS = ("tilting (ear to shoulder)", "turning (left and right)", "nodding (up and down)")
_SEGMENTS = 10
_SCALE = 0.1  # m, which keeps the terms alike in size


@dataclass(frozen=True, eq=False)
class FieldMap:
    centre: Array  # where the head was, on average, in the room
    amounts: Array
    covariance: Array
    misfit: float  # T rms
    signal: float  # T rms

    def patterns(self, points: Array) -> Array:
        return harmonic_fields((points - self.centre) / _SCALE, ORDER)

    def field(self, points: Array) -> Array:
        return self.patterns(points) @ self.amounts

    def spread(self, patterns: Array) -> Array:
        """The standard error of `patterns @ amounts`."""
        return np.sqrt(np.einsum("...i,ij,...j->...", patterns, self.covariance, patterns))


def require_motion(rotations: Array) -> None:
    """A turn about one axis says nothing of the field along that axis, so two are needed."""
    turns = Rotation.from_matrix(rotations)
    degrees = (turns * turns.mean().inv()).as_rotvec(degrees=True)
    variances, axes = np.linalg.eigh(np.cov(degrees.T))
    if variances[1] < _LEAST_TURN_DEG**2:
        done = np.argmax(np.abs(axes[:, 2])) if variances[2] >= _LEAST_TURN_DEG**2 else None
        missing = " and ".join(_MOVEMENTS[axis] for axis in (2, 1) if axis != done)
        spans = ", ".join(
            f"{m.split()[0]} {s:.1f}°"
            for m, s in zip(_MOVEMENTS, np.ptp(degrees, axis=0), strict=True)
        )
        raise InputError(
            f"There is too little motion to map the field ({spans}). Missing: {missing}. "
            "Ask for about 20° each way, one movement after the other, for a minute."
        )


def fit_map(
    channels: Sequence[Channel],
    tesla: Array,
    usable: Mask,
    pose: tuple[Array, Array],
    drift: Array | None,
    nuisance: Array,
) -> FieldMap:
    """`tesla` and `usable` are (channels, n), and `pose` is the helmet's in the room.

    `drift` (n, 3, 4) is the change of the field that the references saw, as a uniform part and a
    gradient matrix. `nuisance` (n, any) is taken out of each channel, as is an offset.
    """
    origins, rotations = pose
    require_motion(rotations)
    centre, size, n = origins.mean(axis=0), n_terms(ORDER), len(origins)
    nuisance = np.column_stack([np.ones(n), nuisance / np.maximum(nuisance.std(axis=0), 1e-30)])
    # Sums for each channel and each stretch of time, from which the uncertainty is found too.
    sums = np.zeros((len(channels), _SEGMENTS, size + 1, size + 1))
    for channel, values, good, total in zip(channels, tesla, usable, sums, strict=True):
        if np.count_nonzero(good) > 5 * (size + nuisance.shape[1]):
            points = origins[good] + rotations[good] @ np.array(channel.position)
            axes = rotations[good] @ np.array(channel.direction)
            values = values[good]
            if drift is not None:
                change = drift[good, :, 0] + np.einsum("nij,nj->ni", drift[good, :, 1:], points)
                values = values - (change * axes).sum(axis=1)
            design = np.einsum(
                "na,nat->nt", axes, harmonic_fields((points - centre) / _SCALE, ORDER)
            )
            both = np.column_stack([design, values])
            both -= nuisance[good] @ np.linalg.lstsq(nuisance[good], both)[0]
            total[:] = [part.T @ part for part in np.array_split(both, _SEGMENTS)]

    whole = sums.sum(axis=(0, 1))
    if not whole.any() or np.linalg.cond(whole[:size, :size]) > 1e10:
        raise InputError(
            "Too few samples are usable. The recording and the motion must overlap for some "
            "seconds, with the head tracked and placed sensors in range."
        )
    inverse = np.linalg.inv(whole[:size, :size])
    amounts = inverse @ whole[:size, size]
    # Gain errors go with channels and drift with time, and neither averages away as noise would.
    scores = sums[..., :size, size] - sums[..., :size, :size] @ amounts
    clusters = np.vstack([scores.sum(axis=0), scores.sum(axis=1)]) @ inverse
    count = np.count_nonzero(usable)
    left = max(whole[size, size] - amounts @ whole[:size, size], 0)
    return FieldMap(
        centre,
        amounts,
        clusters.T @ clusters,
        np.sqrt(left / count),
        np.sqrt(whole[size, size] / count),
    )
