"""Where the helmet is on the head, from all that a recording's landmark files say."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import need, some_of
from opmctl.fields.digitisation import Digitisation
from opmctl.messages.channels import Layout
from opmctl.textfiles.text import split_axis
from opmctl.units import MILLI

_AGREE = 5 * MILLI
_HOPELESS_FIT = 15 * MILLI
_INSIDE, _FAR = 2 * MILLI, 50 * MILLI
_NEAR_IN_DIRECTION = np.cos(np.radians(15))


@dataclass(frozen=True, eq=False)
class Head:
    """In MNE's head frame: x to the right ear, y to the nasion, z up."""

    fiducials: Array | None  # the nasion, then the left and the right ear
    shape: Array
    on_helmet: Array  # the points that were taken on the helmet
    from_helmet: Array | None  # 4 × 4
    sources: list[str]
    problems: list[str]

    def sensors(self, layout: Layout) -> dict[str, Array]:
        if self.from_helmet is None:
            return {}
        scalp = (c for c in layout.channels if c.kind == "meg" and c.position)
        return {c.name: _moved(self.from_helmet, np.array(c.position)) for c in scalp}


def coregister(layout: Layout) -> Head | None:
    """None if nothing is known of the head. Where files disagree, the first counts."""
    scans = [scan for scan in layout.digitisations if scan.fiducials is not None]
    bare = [
        scan
        for scan in layout.digitisations
        if scan.fiducials is None and scan.from_helmet is not None
    ]
    if not scans:
        stored = np.vstack([np.reshape(layout.device_to_head or [], (-1, 4)), [0, 0, 0, 1]])
        transform = bare[0].from_helmet if bare else stored if layout.device_to_head else None
        nothing = np.zeros((0, 3))
        return None if transform is None else Head(None, nothing, nothing, transform, [], [])
    mne, problems = need("mne", "analysis"), list[str]()
    frames = [
        mne.transforms.get_ras_to_neuromag_trans(*scan.fiducials)
        for scan in scans
        if scan.fiducials is not None
    ]
    pairs = list(zip(scans, frames, strict=True))
    fiducials = [
        _moved(frame, scan.fiducials) for scan, frame in pairs if scan.fiducials is not None
    ]
    transforms = {}
    for (scan, frame), own in zip(pairs, fiducials, strict=True):
        if (apart := np.linalg.norm(own - fiducials[0], axis=1).max()) > _AGREE:
            problems.append(
                f"The landmarks in {scan.source} are up to {apart / MILLI:.0f} mm from those in "
                f"{scans[0].source}, which are used. Are they of one person?"
            )
        to_scan = scan.from_helmet
        if to_scan is None:
            to_scan = _fit(mne, scan, layout, problems)
        if to_scan is not None:
            transforms[scan.source] = frame @ to_scan
    shapes = (_moved(frame, scan.shape) for scan, frame in pairs if len(scan.shape))
    named = (_moved(frame, np.array([*scan.named.values()])) for scan, frame in pairs if scan.named)
    head = Head(
        fiducials[0],
        next(shapes, np.zeros((0, 3))),
        next(named, np.zeros((0, 3))),
        next(iter(transforms.values()), None),
        [scan.source for scan in layout.digitisations],
        problems,
    )
    problems += [*_disagreements(transforms), *_oddities(head, layout)]
    return head


def _fit(mne: Any, scan: Digitisation, layout: Layout, problems: list[str]) -> Array | None:
    """From the helmet's frame to the scan's, by points that are known in both."""
    known = {
        name.casefold(): p for each in layout.digitisations for name, p in each.on_helmet.items()
    }
    in_order = list(known.values())
    for channel in (c for c in layout.channels if c.kind == "meg" and c.position):
        for name in (channel.name, split_axis(channel.name)[0]):
            known.setdefault(name.casefold(), np.array(channel.position))
    pairs = [
        (known[name.casefold()], p) for name, p in scan.named.items() if name.casefold() in known
    ]
    if len(pairs) < 3 and len(in_order) == len(scan.named):
        pairs = list(zip(in_order, scan.named.values(), strict=True))
    elif pairs and (strays := [name for name in scan.named if name.casefold() not in known]):
        problems.append(
            f"In {scan.source}, these are no sensor and have no place on the helmet, so they are "
            f"not used: {some_of(strays)}."
        )
    if len(pairs) < 3:
        return None
    helmet, scanned = (np.array(points) for points in zip(*pairs, strict=True))
    if np.linalg.svd(helmet - helmet.mean(axis=0), compute_uv=False)[1] < 10 * MILLI:
        problems.append(f"The helmet's landmarks in {scan.source} lie almost in a line.")
        return None
    transform = mne.coreg.fit_matched_points(helmet, scanned, out="trans")
    if (misfit := np.linalg.norm(_moved(transform, helmet) - scanned, axis=1).max()) > _AGREE:
        problems.append(
            f"The helmet's landmarks in {scan.source} fit only within {misfit / MILLI:.0f} mm"
            f"{'' if misfit < _HOPELESS_FIT else ', so they are not used'}. "
            "Check their names and their order."
        )
    return transform if misfit < _HOPELESS_FIT else None


def _disagreements(transforms: dict[str, Array]) -> Iterator[str]:
    shell, names = 0.1 * np.vstack([np.eye(3), -np.eye(3)]), list(transforms)
    for name in names[1:]:
        apart = np.linalg.norm(_moved(transforms[name] - transforms[names[0]], shell), axis=1).max()
        if apart > _AGREE:
            yield (
                f"{name} puts the helmet {apart / MILLI:.0f} mm from where {names[0]} does, "
                "which is used."
            )


def _oddities(head: Head, layout: Layout) -> Iterator[str]:
    if head.from_helmet is None:
        yield (
            "Nothing says where the helmet is on the head, so the sensors have no place in its "
            "frame. Give the helmet's transform, or three landmarks on it that fit."
        )
    sensors = head.sensors(layout)
    places = np.array(list(sensors.values())).reshape(-1, 3)
    # With the ears swapped, the frame is upside down.
    above = places if len(places) else head.shape
    if len(above) and np.median(above[:, 2]) < -10 * MILLI:
        what = "sensors are" if len(places) else "head is"
        yield f"The {what} below the ears and the nasion, so left and right seem to be swapped."
    elif len(places):
        gaps = _gaps(head, places)
        if inside := [name for name, gap in zip(sensors, gaps, strict=True) if gap < -_INSIDE]:
            yield (
                f"{len(inside)} of the channels, such as {inside[0]}, are inside the head, by up "
                f"to {-gaps.min() / MILLI:.0f} mm. Check the landmarks and the helmet's transform."
            )
        elif (gap := np.median(gaps)) > _FAR:
            yield f"The sensors are {gap / MILLI:.0f} mm from the head. Check the transform."


def _gaps(head: Head, places: Array) -> Array:
    """How far each sensor is outside the head, along the line from its middle."""
    assert head.fiducials is not None
    width = np.linalg.norm(head.fiducials[1] - head.fiducials[2]) / 2
    middle = np.array([0, 0, 0.3 * width])
    sensors, shape = places - middle, head.shape[:: len(head.shape) // 5000 + 1] - middle
    distances, radii = np.linalg.norm(sensors, axis=1), np.linalg.norm(shape, axis=1)
    near = sensors @ shape.T > _NEAR_IN_DIRECTION * np.outer(distances, radii)
    # Where no shape was taken, no head is smaller than this.
    scalp = [np.quantile(radii[row], 0.25) if row.any() else 0.65 * width for row in near]
    return distances - scalp


def _moved(transform: Array, points: Array) -> Array:
    return points @ transform[:3, :3].T + transform[:3, 3]
