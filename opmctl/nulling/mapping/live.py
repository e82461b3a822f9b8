"""One round of field mapping, from samples and poses as they come."""

from collections.abc import Collection

from opmctl.aliases import Json
from opmctl.errors import OpmctlError
from opmctl.fields.poses import motion_of
from opmctl.messages.channels import Block, Layout
from opmctl.messages.poses import Pose
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.mapping.guide import Guide
from opmctl.nulling.mapping.samples import Bins, map_from
from opmctl.nulling.mapping.summary import LEAST_EXPLAINED, summarise
from opmctl.rig.schema import Rig

MOST_ROUNDS = 3

_LONGEST_S = 180.0
_SETTLED = 1.15  # a round that finds the field within this of the best leaves nothing for the next


class Round:
    def __init__(self, layout: Layout, rig: Rig, calibration: Calibration, run: str) -> None:
        self._layout, self._rig, self._calibration, self._run = layout, rig, calibration, run
        self.guide, self._bins, self._poses = Guide(layout.sfreq), Bins(layout), list[Pose]()
        self._first: int | None = None

    def add(self, item: Block | Pose) -> None:
        if isinstance(item, Pose):
            self._poses.append(item)
            return self.guide.add(item)
        self._first = item.first_sample if self._first is None else self._first
        self._bins.add(item.first_sample, item.data)
        if item.end > self._first + _LONGEST_S * self._layout.sfreq and self.guide.wanted:
            raise OpmctlError(
                f'There was too little of "{self.guide.wanted.words}" in {_LONGEST_S / 60:.0f} '
                "minutes. Ask for about 20° each way."
            )

    def fit(self, bad: Collection[str] = ()) -> Json:
        """The keys of `fieldmap --json`."""
        mapped = map_from(
            self._bins, motion_of(self._poses, self._layout.sfreq), 0.0, self._rig, bad
        )
        found = summarise(
            mapped, self._layout, self._rig, self._calibration, self._run, self._first or 0
        )
        if found["explained"] < LEAST_EXPLAINED:
            raise OpmctlError(
                f"The map explains {found['explained']:.0%} of the signal, so it is not applied. "
                "Check axes and body_axes under [tracker]."
            )
        return found


def is_last(found: Json) -> bool:
    """Gain errors leave some of each correction, so a large one is followed by another."""
    return bool(found["head_rms_nT"] < _SETTLED * found["corrected_head_rms_nT"] + 0.005)
