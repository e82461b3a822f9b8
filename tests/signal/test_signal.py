import numpy as np
import pytest

from opmctl.messages.channels import Block, Channel, Layout
from opmctl.signal.saturation import Saturation
from opmctl.signal.triggers import TriggerEdges

LAYOUT = Layout(
    "test", 1000, (Channel("A", "meg", 1e-9), Channel("R", "ref", 1e-9), Channel("T", "trigger"))
)


def feed(watcher, data, size):
    blocks = [Block(at, data[:, at : at + size]) for at in range(0, data.shape[1], size)]
    return [event.to_json() for block in blocks for event in watcher.update(block)]


@pytest.mark.parametrize("size", [1, 3, 50])
def test_each_edge_is_found_once_at_its_sample_whatever_the_block_size(size):
    data = np.zeros((3, 50))
    data[2, :3] = 5  # already high: no rising edge
    data[2, 9:17] = [2.1, 1.9, 2.1, 5, 5, 1.9, 2.1, 0.2]  # a noisy pulse
    data[2, 30] = 5
    edges = [(e["sample"], e["high"]) for e in feed(TriggerEdges(LAYOUT), data, size)]
    assert edges == [(3, False), (9, True), (16, False), (30, True), (31, False)]


@pytest.mark.parametrize("value", [-1.2e-9, np.nan])
def test_one_sample_out_of_range_is_flagged_for_a_while_and_its_span_is_exact(value):
    data = np.full((3, 1500), 0.25e-9)
    data[0, 103] = value
    saturation = Saturation(LAYOUT)
    events = feed(saturation, data[:, :400], 5)
    assert events == [{"sample": 103, "kind": "saturation_start", "channels": ["A"]}]
    assert saturation.saturated == ["A"]

    saturation = Saturation(LAYOUT)
    assert feed(saturation, data, 5)[1] == {
        "sample": 104,
        "kind": "saturation_end",
        "channels": ["A"],
    }
    assert saturation.saturated == [] and saturation.range_used == pytest.approx([0.25, 0.25])


def test_blinded_scalp_sensors_are_flagged_although_they_look_healthy():
    saturation = Saturation(LAYOUT)
    saturation.update(Block(0, np.zeros((3, 5))), blinded=True)
    assert saturation.saturated == ["A"]
