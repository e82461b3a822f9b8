"""Small recordings of random numbers."""

import numpy as np

from opmctl.recording.manifest import Label
from opmctl.recording.writer import Writer
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import layout_of


def layout(rig="wearable13"):
    return layout_of(load_rig(rig), 1200.012, [5.0] * 100)


def samples(n, of=None):
    scale = [[{"T": 1e-10, "V": 1, "A": 1e-3}[c.unit]] for c in (of or layout()).channels]
    return np.random.default_rng(0).normal(size=(len(scale), n)) * scale


def record(folder, blocks, events=(), label=None, of=None):
    writer = Writer(folder, of or layout(), label or Label(), {}, blocks[0].first_sample)
    for block in blocks:
        writer.write(block)
    for event in events:
        writer.add_event(event)
    writer.close()
    return writer.files.folder
