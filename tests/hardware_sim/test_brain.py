import mne
import numpy as np
import pytest

from hardware_sim.brain.dipoles import current_dipole_fields
from tests.support.rooms import room, scenario


def test_dipole_fields_agree_with_mne():
    rng = np.random.default_rng(0)
    points, axes = rng.normal(size=(2, 30, 3))
    points *= 0.1 / np.linalg.norm(points, axis=1, keepdims=True)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    places, moments = rng.uniform(-0.04, 0.04, (5, 3)), rng.normal(size=(5, 3))
    info = mne.create_info(30, 1000, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for channel, point, axis in zip(info["chs"], points, axes, strict=True):
        across = np.linalg.svd(axis[None])[2][1:]
        channel.update(loc=np.concatenate([point, *across, axis]), coil_type=2000)
    with mne.use_log_level("error"):
        sources = mne.setup_volume_source_space(pos={"rr": places, "nn": np.eye(3)[[2] * 5]})
        model = mne.make_forward_solution(
            info, None, sources, mne.make_sphere_model((0, 0, 0), None)
        )
    theirs = np.einsum("cdk,dk->cd", model["sol"]["data"].reshape(30, 5, 3), moments)
    ours = np.einsum("ci,cid->cd", axes, current_dipole_fields(points, places, moments))
    assert np.abs(ours - theirs).max() < 1e-5 * np.abs(theirs).max()


@pytest.mark.slow
def test_the_tone_response_is_of_the_published_size_and_moves_with_the_helmet():
    subject = room("mobile90", scenario("tones")).lab.subject
    trials = np.array([subject.fields(n * 0.5 + np.array([0.0, 0.1])) for n in range(1500)])
    assert 50 < np.abs(trials.mean(axis=0) @ [-1, 1])[:, 1:].max() * 1e15 < 150


@pytest.mark.parametrize(
    "name, seconds, pulses", [("finger", 400, [50, 50]), ("tones", 285, [570, 0])]
)
def test_the_tasks_have_the_published_trials(name, seconds, pulses):
    lines = room(scene=scenario(name)).lab.subject.task.triggers(
        np.arange(-1, seconds - 0.01, 0.01)
    )
    assert (np.diff(lines) > 0).sum(axis=1).tolist() == pulses


def test_the_heart_beats_and_the_cameras_hum():
    lab = room(scene=scenario("tones")).lab
    times = np.arange(10_000) / 1000
    strongest = np.abs(lab.subject.fields(times)).max(axis=(0, 1))
    assert np.count_nonzero(np.diff(1.0 * (strongest > 0.75 * strongest.max())) > 0) in range(
        11, 16
    )
    spectrum = np.abs(np.fft.rfft(lab.room.courses(times)[-1]))
    assert spectrum[[830, 1200]].min() > 1e3 * np.median(spectrum)
