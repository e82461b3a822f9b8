"""Field mapping in the simulator, with a participant who makes each movement that is asked for."""

import math
from collections.abc import Callable

from hardware_sim.head import SwayingHead
from hardware_sim.lab import Lab
from hardware_sim.scenario import HeadSettings
from opmctl.devices.simulated import SimulatedTracker
from opmctl.errors import OpmctlError
from opmctl.loop.loop import Loop
from opmctl.loop.source import Tick
from opmctl.messages.commands import ApplyMap
from opmctl.messages.states import RESTING
from opmctl.nulling.mapping.live import MOST_ROUNDS, Round, is_last

_BOUT_S = 10
# By the part of the pose that is asked for: mm forward, up and sideways; degrees of tilt, turn and
# nod. The neck is below the head, so a head that turns also moves.
_MOVEMENTS = {
    2: HeadSettings(translation_mm=[35, 10, 0], rotation_deg=[2, 2, 20]),
    1: HeadSettings(translation_mm=[5, 0, 10], rotation_deg=[2, 20, 2]),
    0: HeadSettings(translation_mm=[0, 5, 20], rotation_deg=[12, 2, 2]),
    3: HeadSettings(translation_mm=[70, 10, 0], rotation_deg=[2, 2, 5]),
    5: HeadSettings(translation_mm=[0, 5, 40], rotation_deg=[4, 2, 2]),
}


def map_field(lab: Lab, loop: Loop, step: Callable[[], Tick]) -> None:
    """As `opmctl fieldmap` does with a daemon. A head that moves anyway is left to itself."""
    if not (loop.rig.steered_by_references and (calibration := loop.controller.calibration)):
        raise OpmctlError(f"The rig {loop.rig.name} has no coils that a map can be applied with.")
    own_head, cameras = lab.head, SimulatedTracker(lab)
    run = str(loop.provenance.setdefault("run", "simulated"))
    for _ in range(MOST_ROUNDS):
        while lab.time % 1 < 0.9:  # the cameras' poses are worked out a whole second at a time
            step()
        cameras.poll(lab.n_samples)
        mapping, end = Round(loop.layout, loop.rig, calibration, run), math.ceil(lab.time)
        while wanted := mapping.guide.wanted:
            start, end = end, end + _BOUT_S
            if not own_head.moves:
                lab.set_head(SwayingHead(_MOVEMENTS[wanted.part], lab.seed, start, end))
            while lab.time < end - 0.1:
                for item in filter(None, (step().block, *cameras.poll(lab.n_samples))):
                    mapping.add(item)
        lab.set_head(own_head)
        found = mapping.fit()
        loop.apply_map(ApplyMap(**found["correction"]))
        while loop.controller.state not in RESTING:
            step()
        if is_last(found):
            break
