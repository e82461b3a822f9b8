"""What the loop relies on in a head tracker, and what it makes of one."""

import contextlib
from importlib.metadata import EntryPoint

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hardware_sim.ni.library import installed
from opmctl.daemon.monitor import Monitor
from opmctl.devices import plug_ins
from opmctl.devices.simulated import SimulatedTracker
from opmctl.devices.simulated_lab import build_lab
from opmctl.errors import DeviceLost, InputError
from opmctl.loop.assemble import live_loop
from opmctl.messages.poses import Pose
from opmctl.rig.load import load_rig
from tests.support.files import edited_rig
from tests.support.hardware import chassis_for
from tests.support.rooms import room, scenario

TRACKED = '\n[tracker]\nkind = "example"\noptions = { x_mm = 12 }\n'


def test_poses_come_once_each_in_order_never_early_and_in_the_rooms_frame():
    lab = build_lab(load_rig("wearable13"), scenario("nodding"), 1)
    with contextlib.closing(SimulatedTracker(lab)) as tracker:
        polls = [(now, tracker.poll(now)) for now in range(0, 3000, 5)]
    assert all(now - 11 < pose.sample <= now - 5 for now, poses in polls for pose in poses)
    poses = [pose for _, some in polls for pose in some]
    assert 300 < len(poses) == len({pose.sample for pose in poses}) <= 360
    positions, rotations = lab.head.pose(np.array([pose.sample for pose in poses]) / 1000)
    assert np.abs([pose.position for pose in poses] - positions).max() < 1.5e-3
    seen = Rotation.from_quat([pose.quaternion for pose in poses])
    assert (seen * Rotation.from_matrix(rotations).inv()).magnitude().max() < np.radians(1)


def test_the_status_has_a_head_only_with_a_tracker(tmp_path):
    for rig, tracked in ("wearable13", False), (edited_rig(tmp_path, append=TRACKED), True):
        run = room(rig, scenario("nodding"))
        run.run(0.5)
        monitor = Monitor(run.loop)
        monitor.observe(run.ticks[-1])
        head = monitor.status().to_json()["head"]
        assert (head["tracked"] and len(head["quaternion"]) == 4) if tracked else head is None


class ExampleTracker:
    def __init__(self, rig):
        self._x = rig.tracker.options["x_mm"] / 1000

    def poll(self, sample):
        if sample > 50:
            raise DeviceLost("The cameras are off.")
        return [Pose(sample, (self._x, 0, 0), (0, 0, 0, 1))]

    def close(self):
        pass


def test_a_plug_in_is_found_by_its_kind_and_its_loss_stops_no_sample(tmp_path, monkeypatch):
    rig = load_rig(edited_rig(tmp_path, append=TRACKED))
    with installed(chassis_for(rig)):
        with pytest.raises(InputError, match='tracker "example", which is not'), live_loop(rig):
            pass
        entry_points = plug_ins.entry_points
        monkeypatch.setattr(EntryPoint, "load", _loading_example(EntryPoint.load))
        extra = [EntryPoint("example", "example", plug_ins.TRACKERS)]
        monkeypatch.setattr(
            plug_ins,
            "entry_points",
            lambda group: extra if group == plug_ins.TRACKERS else entry_points(group=group),
        )
        with live_loop(rig) as loop:
            loop.start()
            ticks = [loop.step() for _ in range(40)]
    assert ticks[5].head.tracked and ticks[5].head.position_mm == [12, 0, 0]
    assert not ticks[-1].head.tracked and ticks[-1].block.end == 200
    assert [e.message for t in ticks for e in t.events if e.kind == "alarm"] == [
        "The cameras are off."
    ]


def _loading_example(load):
    return lambda entry: ExampleTracker if entry.name == "example" else load(entry)
