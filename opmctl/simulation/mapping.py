"""Field mapping in the simulator: the participant is asked to nod and turn."""

from collections.abc import Callable, Iterator

import numpy as np

from hardware_sim.head import SwayingHead
from hardware_sim.lab import Lab
from hardware_sim.motion_capture import capture
from hardware_sim.scenario import HeadSettings
from opmctl.aliases import Array
from opmctl.errors import OpmctlError
from opmctl.fields.poses import Motion
from opmctl.loop.loop import Loop
from opmctl.loop.source import Tick
from opmctl.messages.states import RESTING
from opmctl.nulling.mapping.currents import correct
from opmctl.nulling.mapping.samples import bin_size, map_from

_SECONDS = 60.0
_MOVEMENTS = HeadSettings(translation_mm=[70, 20, 40], rotation_deg=[10, 20, 20])


def map_once(lab: Lab, loop: Loop, step: Callable[[], Tick]) -> None:
    own_head, start = lab.head, lab.time
    if not own_head.moves:
        lab.set_head(SwayingHead(_MOVEMENTS, lab.seed, start, start + _SECONDS))

    def parts() -> Iterator[tuple[int, Array]]:
        while lab.time < start + _SECONDS:
            blocks = [tick.block for _ in range(bin_size(loop.layout)) if (tick := step()).block]
            yield blocks[0].first_sample, np.hstack([block.data for block in blocks])

    times, positions, rotations, seen = capture(lab, start, start + _SECONDS)
    motion = Motion(times[seen], positions[seen], rotations[seen])
    mapped = map_from(loop.layout, parts(), motion, start, loop.rig)
    lab.set_head(own_head)
    if loop.controller.calibration is None:
        raise OpmctlError(f"The rig {loop.rig.name} has no coils to apply a map with.")
    plan = correct(mapped.field_map, loop.rig, loop.controller.calibration, mapped.currents)
    loop.controller.apply_map(plan.change, mapped.references, round(start * loop.layout.sfreq))
    while loop.controller.state not in RESTING:
        step()
