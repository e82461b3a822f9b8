import numpy as np
import pytest

from opmctl.recording.opening import open_recording
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import sensor_channels
from opmctl.simulation.scan import Plan, simulate
from tests.support.daemons import opmctl, opmctl_json
from tests.support.files import edited_rig, real_file, write_ucl
from tests.support.rooms import scenario

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    plan = Plan(3, "track", 30, tmp_path_factory.mktemp("tracked"))
    return simulate(load_rig("wearable13"), scenario("drifting"), plan)["recording"]


def varying(recording, kind):
    data = recording.read(0, recording.n_samples)[recording.layout.picks(kind)]
    return data - data.mean(axis=1, keepdims=True)


def test_unchanged_settings_give_back_the_currents_and_a_worse_gain_does_worse(
    tracked, tmp_path, port
):
    same = opmctl_json("replay", tracked, "--closed-loop", "--out", tmp_path, "--port", port)
    old, new = open_recording(tracked), open_recording(tmp_path)
    assert new.layout.names("meg") == old.layout.names("meg") and new.n_samples == old.n_samples
    misfit = (varying(new, "coil") - varying(old, "coil")).std(axis=1) / varying(old, "coil").std(
        axis=1
    )
    print("misfit of each coil:", misfit)
    assert misfit.max() < 0.05
    field = {side: same[side]["uniform_field_rms_pT"] for side in ("original", "replayed")}
    assert field["replayed"] == pytest.approx(field["original"], rel=0.2)

    slow = edited_rig(tmp_path, ('mode = "hold"', "track.ki_per_s = 0.5"))
    table = opmctl("replay", tracked, "--closed-loop", "--rig", slow, "--port", port).stdout
    original, replayed = map(float, table.splitlines()[2].split()[-2:])
    assert original == pytest.approx(field["original"], rel=0.01) and replayed > 3 * original


def test_a_foreign_recording_loses_its_drift_and_keeps_its_brain_signal(tmp_path, port):
    scalp = [c for c in sensor_channels(load_rig("helmet50")) if not c.is_reference]
    times = np.arange(24_000) / 1200
    drift, brain = np.sin(2 * np.pi * 0.1 * times), np.sin(2 * np.pi * 20 * times)
    drift_pattern = np.array([c.direction for c in scalp]) @ [3e5, -2e5, 1e5]
    brain_pattern = np.zeros(50)
    brain_pattern[[7, 12, 20]] = 1000, -700, 400
    source = write_ucl(
        tmp_path / "in",
        np.outer(drift_pattern, drift) + np.outer(brain_pattern, brain) + 5e4,
        [(c.name, "MEGMAG", "fT") for c in scalp],
        [(c.name, *np.multiply(c.position, 1000), *c.direction) for c in scalp],
        sfreq=1200,
    )
    result = opmctl_json(
        "replay", source, "--closed-loop", "--out", tmp_path / "out", "--port", port
    )
    data = varying(open_recording(tmp_path / "out"), "meg") * 1e15

    def amplitude(hertz):
        return np.abs(data @ np.exp(2j * np.pi * hertz * times)) * 2 / len(times)

    loss = 20 * np.log10(np.linalg.norm(drift_pattern) / np.linalg.norm(amplitude(0.1)))
    print("drift lost, dB:", loss, "brain:", amplitude(20)[[7, 12, 20]])
    assert loss > 20 and result["recovered_from"] == "50 scalp channels"
    assert amplitude(20)[[7, 12, 20]] == pytest.approx([1000, 700, 400], rel=0.1)


def test_a_recording_with_neither_references_nor_positions_is_refused(port):
    done = opmctl("replay", real_file("cerca-noise"), "--closed-loop", "--port", port, ok=False)
    assert "cannot be recovered" in done.stderr
