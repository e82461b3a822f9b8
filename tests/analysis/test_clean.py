import math
from dataclasses import replace

import mne
import numpy as np
import pytest

from hardware_sim.sensors.response import respond
from opmctl import Block, Client, Event
from opmctl.analysis.clean import Recipe, clean
from opmctl.analysis.export import export_fif
from opmctl.errors import InputError
from opmctl.fields.poses import Motion
from opmctl.loop.playback import Playback
from opmctl.recording import base
from opmctl.recording.opening import open_recording
from opmctl.rig.load import load_rig
from opmctl.rig.schema import Cleaning, Gradiometer
from opmctl.rig.wiring import cleaning_of
from tests.support.daemons import opmctl, opmctl_json, serving
from tests.support.files import real_ucl
from tests.support.recordings import layout, record, samples

TIMES = np.arange(27_000) / 1200.012


def cleaned(tmp_path, data, of, events=(), **steps):
    original = open_recording(record(tmp_path / "in", [Block(0, data)], events, of=of))
    result = open_recording(clean(original, Recipe(**steps), tmp_path / "out"))
    return result, result.read(0, result.n_samples)


def amplitude(rows, hertz):
    return (
        np.abs(rows * np.hanning(len(TIMES)) @ np.exp(2j * np.pi * hertz * TIMES)) * 4 / len(TIMES)
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
def test_field_correction_matches_fieldtrip_within_a_femtotesla(tmp_path, order):
    source, _ = real_ucl(tmp_path / "one")
    _, expected = real_ucl(tmp_path / "theirs", order)
    ours = open_recording(
        opmctl("clean", source, "--hfc", order, "--out", tmp_path / "out").stdout.strip()
    )
    rows = {
        c.name: row
        for c, row in zip(ours.layout.channels, ours.read(0, 300), strict=True)
        if c.position
    }
    worst = max(np.abs(row * 1e15 - expected[name]).max() for name, row in rows.items())
    print("worst difference, fT:", worst)
    assert len(rows) == 68 and worst < 1
    assert opmctl_json("inspect", tmp_path / "out")["cleaning"][0]["order"] == order


def test_bad_and_unplaced_channels_are_left_out_and_the_export_carries_the_projection(tmp_path):
    of = layout("helmet50")
    of = replace(of, channels=(replace(of.channels[0], position=None), *of.channels[1:]))
    data = samples(500, of)
    result, values = cleaned(
        tmp_path, data, of, [Event(9, "bad", {"channels": ["S02-Z"], "bad": True})], hfc=2
    )
    untouched = [0, 1, *range(50, len(data))]
    np.testing.assert_allclose(values[untouched], data[untouched], rtol=1e-6)

    raw = mne.io.read_raw_fif(export_fif(result, tmp_path), verbose="error")
    assert [p["active"] for p in raw.info["projs"]] == [True] * 8 and raw.info["bads"] == ["S02-Z"]
    theirs = mne.preprocessing.compute_proj_hfc(
        raw.info, 2, picks=list(range(2, 50)), accuracy="point", verbose="error"
    )
    ours, mnes = (
        np.vstack([p["data"]["data"] for p in each]) for each in (raw.info["projs"], theirs)
    )
    projector = np.eye(48) - np.linalg.pinv(ours) @ ours
    assert np.abs(projector @ np.linalg.pinv(mnes) @ mnes).max() < 1e-3
    assert np.abs(values[2:50] - projector @ data[2:50]).max() < 1e-15


def test_too_few_channels_or_no_step_is_refused_and_leaves_nothing_behind(tmp_path):
    for steps, words in [
        ({"hfc": 3}, "at least 17 good scalp channels .* are 13"),
        ({}, "Name a step"),
    ]:
        with pytest.raises(InputError, match=words):
            cleaned(tmp_path, samples(50), layout(), **steps)
    assert not (tmp_path / "out").exists()


def test_reference_regression_takes_out_interference_and_keeps_the_brain(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(28, len(TIMES))) * 3e-13
    interference = np.sin(2 * np.pi * np.outer([0.3, 7, 50], TIMES))
    data[:21] += rng.normal(size=(21, 3)) @ interference * 2e-11
    data[:13] += 1e-12 * np.sin(2 * np.pi * 20 * TIMES) + 1e-10 * np.sin(2 * np.pi * 0.55 * TIMES)
    _, values = cleaned(tmp_path, data, layout(), references=True)
    for hertz in (7, 50):
        assert amplitude(values[:13], hertz).max() < 0.02 * amplitude(data[:13], hertz).max()
    assert amplitude(values[:13], 20) * 1e12 == pytest.approx([1] * 13, rel=0.05)
    assert (
        np.diff(values[:13], 4).std() < 1.5 * np.diff(data[:13], 4).std()
    )  # little noise is added
    np.testing.assert_allclose(values[13:], data[13:], rtol=1e-6)


def test_motion_regression_follows_a_coupling_that_changes(tmp_path):
    frames = np.arange(0, 23, 1 / 120)
    positions = 0.1 * np.sin(np.outer(frames, [2.1, 3.3, 4.7]))
    motion = Motion(frames, positions, np.tile(np.eye(3), (len(frames), 1, 1)))
    data = np.zeros((28, len(TIMES)))
    data[0] = 1e-10 * np.sin(2.1 * (TIMES - 0.004)) * (1 + TIMES / 100) + 1e-12 * np.sin(
        2 * np.pi * 20 * TIMES
    )
    _, values = cleaned(tmp_path, data, layout(), motion=motion)
    assert values[0].std() < 0.03 * data[0].std()
    assert amplitude(values[0], 20) * 1e12 == pytest.approx(1, rel=0.02)


def test_line_removal_leaves_the_floor_and_what_is_near_it_from_end_to_end(tmp_path):
    data = np.random.default_rng(0).normal(size=(28, len(TIMES))) * 3e-13
    noise = data[0].copy()
    for hertz, tesla in ((50.04, 2e-11), (150.12, 4e-12), (83, 2e-12), (46, 1e-12)):
        data[0] += tesla * np.sin(2 * np.pi * hertz * TIMES + 1)
    _, values = cleaned(tmp_path, data, layout(), lines=(50, 83))
    assert max(amplitude(values[0], hertz) for hertz in (50.04, 150.12, 83)) < 5e-14
    left = values[0] - noise - 1e-12 * np.sin(2 * np.pi * 46 * TIMES + 1)
    assert left[1200:-1200].std() < noise.std() and np.abs(left).max() < 0.3 * 2e-11


def test_the_result_does_not_depend_on_the_pieces_that_a_window_is_worked_in(tmp_path, monkeypatch):
    data, steps = samples(len(TIMES)), {"linearise": True, "references": True, "hfc": 1}
    _, whole = cleaned(tmp_path / "a", data, layout(), **steps)
    monkeypatch.setattr(base, "_CHUNK_VALUES", 28 * 777)
    _, pieces = cleaned(tmp_path / "b", data, layout(), **steps)
    np.testing.assert_allclose(pieces, whole, rtol=1e-6)


def test_linearising_undoes_the_sensors_curve(tmp_path):
    of = layout("mobile90", 6000)
    cell = np.zeros((45, 3, 100))
    cell[:, 1:] = np.random.default_rng(0).uniform(-3e-9, 3e-9, (45, 2, 100))
    data = np.vstack([respond(cell)[:, 1:].reshape(90, 100), np.zeros((4, 100))])
    true = cell[:, 1:].reshape(90, 100)
    assert (
        np.abs(cleaned(tmp_path, data, of, linearise=True)[1][:90] - true).max()
        < 1e-15
        < 1e-10
        < np.abs(data[:90] - true).max()
    )


@pytest.mark.parametrize("block_size", [1, 37])
def test_live_and_offline_cleaning_agree(tmp_path, port, block_size):
    pairs = [Gradiometer(name="G", plus="S01-Z", minus="S05-Z")]
    bad = [Event(0, "bad", {"channels": ["S03-Z"], "bad": True})]
    result, offline = cleaned(
        tmp_path, samples(400), layout(), bad, linearise=True, hfc=1, gradiometers=pairs
    )
    source = Playback(open_recording(tmp_path / "in"), "", block_size / 24)
    source._pacer.wait = lambda _: None
    rig = load_rig("wearable13").model_copy(
        update={"gradiometers": pairs, "cleaning": Cleaning(linearise=True)}
    )
    with serving(source, port, wait_for_client=math.inf) as daemon, Client(port) as client:
        daemon._cleaning = type(daemon._cleaning)(source.layout, cleaning_of(rig, source.layout))
        blocks = list(client.blocks(cleaned=True))
    assert blocks[0].data.shape == (29, block_size) and result.layout.channels[-1].name == "G"
    np.testing.assert_allclose(np.hstack([block.data for block in blocks]), offline, rtol=1e-6)
