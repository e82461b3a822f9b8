import subprocess

import numpy as np
import pytest
from mne_lsl.lsl import StreamInlet, local_clock, resolve_streams

from opmctl import Block, Client
from opmctl.stream.lsl import SampleClock
from tests.support.daemons import command, serving, simulated_loop

pytestmark = pytest.mark.slow


def test_timestamps_follow_the_sample_clock_through_jitter_and_drift():
    clock, rng, errors = SampleClock(1000), np.random.default_rng(0), []
    for first in range(0, 600_000, 5):
        taken = 100 + (first + 5) / 1000 * (1 + 50e-6)
        clock.arrived(Block(first, np.zeros((1, 5))), taken + 0.0005 + rng.exponential(0.002))
        errors.append(clock.time_of(first + 5) - taken)
    assert 0 < min(errors[400:]) < max(errors[400:]) < 0.001
    assert np.abs(np.diff(errors[400:])).max() < 2e-5


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_real_inlet_receives_the_samples_unchanged_and_the_marks(port):
    name = f"test{port}"
    with serving(simulated_loop()[0], port) as daemon, Client(port) as client:
        blocks = client.blocks()
        sent = [next(blocks).data]
        with subprocess.Popen(command("lsl", "--name", name, "--port", port)) as bridge:
            try:
                inlet, markers = (
                    StreamInlet(resolve_streams(60, n)[0]) for n in (name, f"{name}-markers")
                )
                for each in (inlet, markers):
                    each.open_stream(30)
                about = inlet.get_sinfo()
                marked = client.mark("<ö>")["sample"]
                data, times = (part.copy() for part in inlet.pull_chunk(30, 1000))
                lag = local_clock() - times[-1]
                while (marker := markers.pull_sample(30))[0] != ["<ö>"]:
                    assert marker[0], "the mark never came"
                end = client.status()["samples"]
                while (block := next(blocks)).end < end + 10:
                    sent.append(block.data)
                del inlet, markers, each
            finally:
                daemon.stop()
        assert bridge.returncode == 0 and client.lost_samples == 0
    sent = np.hstack(sent).T
    (at,) = np.flatnonzero((sent == data[0]).all(axis=1))
    assert np.array_equal(sent[at : at + 1000], data) and lag > 0
    assert np.median(np.diff(times)) == pytest.approx(0.001, rel=1e-6)
    assert about.get_channel_types()[12:14] == ["mag", "ref_meg"]
    assert about.get_channel_units()[0] == "tesla" and about.get_channel_names()[-1] == "dBz/dz"
    assert marker[1] == pytest.approx(
        times[0] + (marked - (block.first_sample - len(sent) + at)) / 1000, abs=0.1
    )
