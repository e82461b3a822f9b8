"""Small recordings of random numbers."""

import numpy as np

from opmctl.messages.events import typed
from opmctl.recording.manifest import Label
from opmctl.recording.writer import Writer
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import layout_of, sensor_channels


def layout(rig="wearable13", sfreq=1200.012):
    rig = load_rig(rig)
    return layout_of(rig, sfreq, np.full(len(sensor_channels(rig)), 1.5e-9))


def samples(n, of=None):
    scale = [[{"T": 1e-10, "V": 1, "A": 1e-3}[c.unit]] for c in (of or layout()).channels]
    return np.random.default_rng(0).normal(size=(len(scale), n)) * scale


def record(folder, blocks, events=(), label=None, of=None):
    writer = Writer(folder, of or layout(), label or Label(), {}, blocks[0].first_sample)
    for block in blocks:
        writer.write(block)
    for event in events:
        writer.add_event(typed(event))
    writer.close()
    return writer.files.folder
