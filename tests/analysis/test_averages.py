"""Averages by trigger, as the report and the console make them."""

import mne
import numpy as np
import pytest

from opmctl import Block, Event
from opmctl.analysis.report import make_report
from opmctl.analysis.trials import average_trials
from opmctl.console.averager import LiveAverages
from opmctl.console.history import History
from opmctl.console.link import Run
from opmctl.daemon.monitor import Monitor
from opmctl.messages.info import ChannelInfo, CleaningInfo, Info
from opmctl.recording.opening import open_recording
from opmctl.simulation.scan import Plan, simulate
from tests.support.recordings import layout, record
from tests.support.rooms import changed, room, scenario

SCALP = [f"S{n:02d}-Z" for n in range(1, 14)]


def scan(sfreq=1000.0, seconds=50, every=4, response=1.0):
    """Noise, a large slow field, mains in step with the triggers, and both kinds of response."""
    of, rng = layout(sfreq=sfreq), np.random.default_rng(0)
    times = np.arange(round(seconds * sfreq)) / sfreq
    since, pattern = (times - 2) % every, rng.normal(size=(13, 1))
    beta = np.sin(2 * np.pi * 20.3 * times) * (1 - 0.7 * response * (since < 1.2))
    source = 4e-13 * response * np.exp(-(((since - 0.1) / 0.02) ** 2))
    data = np.zeros((len(of.channels), len(times)))
    data[:21] = rng.normal(size=(21, len(times))) * 1e-14 * np.sqrt(sfreq / 2)
    data[:13] += pattern * source + pattern[::-1] * 1e-13 * beta
    data[:13] += rng.normal(size=(13, 1)) * 1e-10 * np.sin(2 * np.pi * 0.21 * times)
    data[:13] += rng.normal(size=(13, 1)) * 3e-12 * np.sin(2 * np.pi * 50 * times)
    data[of.picks("trigger")[0]] = 5.0 * ((since < 0.05) & (times > 1))
    return of, data


def saved(folder, of, data, events=()):
    return open_recording(record(folder, [Block(0, data)], events, of=of))


def filtered(raw, low, high):
    for band, order in (((low, high), 4), ((54, 46), 2)):
        raw = raw.copy().filter(*band, method="iir", iir_params={"order": order, "ftype": "butter"})
    return raw


@pytest.mark.parametrize("sfreq", [1000.0, 3000.0])
def test_they_equal_mne_s_on_the_same_epochs(tmp_path, sfreq):
    recording = saved(tmp_path, *scan(sfreq, seconds=46))
    ours = average_trials(recording)["TRIG1"]
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_fil(next(tmp_path.rglob("*.bin")), preload=True)
        events = np.array([[round(at * sfreq), 0, 1] for at in range(2, 46, 4)])
        raw.pick(SCALP).add_proj(mne.preprocessing.compute_proj_hfc(raw.info, 1)).apply_proj()
        evoked = mne.Epochs(filtered(raw, 2, 40), events, None, -0.11, 0.41, None).average()
        epochs = mne.Epochs(filtered(raw, 13, 30), events, None, -0.6, 3, None).get_data()
    assert ours.evoked.kept == evoked.nave == ours.power.kept == len(epochs) == 11
    theirs = evoked.data[:, evoked.time_as_index(ours.evoked.times, use_rounding=True)]
    assert np.linalg.norm(ours.evoked.values - theirs) < 0.01 * np.linalg.norm(theirs)
    power = (epochs[..., :-1] ** 2).reshape(11, 13, 36, -1).mean(axis=(0, 3))
    ratio = power / power[:, :6].mean(axis=1, keepdims=True)
    assert np.linalg.norm(1 + ours.power.values / 100 - ratio) < 0.01 * np.linalg.norm(ratio)


def test_the_report_claims_a_response_only_where_there_is_one(tmp_path):
    page, verdict = make_report(saved(tmp_path / "a", *scan()))
    assert "TRIG1, evoked field. A response stands out" in verdict.responses[0]
    assert "TRIG1, beta power. A change stands out: -" in verdict.responses[1]
    assert 'alt="Averages"' in page and "12 counted, 12 kept, 0 rejected" in page
    _, verdict = make_report(saved(tmp_path / "b", *scan(every=1, response=0)))
    assert verdict.responses == ["No response stands out from noise."]


def test_spoilt_trials_are_left_out_unless_only_a_bad_channel_or_a_reference_is_at_fault(tmp_path):
    of, data = scan()
    data[0, 6100] = data[1, 10_100] = data[15, 14_100] = 2e-9
    folded = {"channels": ["S05-Z"]}
    events = [
        Event(0, "bad", {"channels": ["S02-Z"], "bad": True}),
        Event(18_000, "saturation_start", folded),
        Event(18_200, "saturation_end", folded),
    ]
    blocks = [Block(0, data[:, :22_100]), Block(22_110, data[:, 22_110:])]
    found = average_trials(open_recording(record(tmp_path, blocks, events, of=of)))["TRIG1"]
    assert found.evoked.counts == "12 counted, 9 kept, 3 rejected" and not found.good[1]
    assert np.abs(found.evoked.values[found.good]).max() < 2e-12


def test_the_console_s_are_the_report_s_whatever_the_blocks(tmp_path):
    of, data = scan(seconds=22)
    data[of.picks("trigger")[1], 10_002:10_050] = 5  # one code, whose lines are not quite together
    data[0, 6100] = 2e-9
    channels, cleaning = [ChannelInfo.of(c) for c in of.channels], CleaningInfo(["hfc"], [])
    blank = {"name": "", "coils": [], "source": {}, "software": "", "run": ""}
    info = Info(sfreq=1000.0, mains_Hz=50.0, channels=channels, cleaning=cleaning, **blank)
    monitor = Monitor(room().loop)
    run = Run(info, History(len(data), 1000.0), monitor.status())
    live = LiveAverages(run, "beta", 0)
    for start in range(0, 22_000, 137):
        run.history.add(Block(start, data[:, start : start + 137]))
        monitor.samples = run.history.end
        run.status = monitor.status()
        live.update()
    report = average_trials(saved(tmp_path, of, data))
    assert list(live.results) == list(report) == ["TRIG1", "code 3"]
    assert live.results["TRIG1"].evoked.counts == "4 counted, 3 kept, 1 rejected"
    for name, theirs in report.items():
        ours = live.results[name]
        assert ours.evoked.values == pytest.approx(theirs.evoked.values, abs=1e-15)
        assert ours.power.values == pytest.approx(theirs.power.values, abs=0.1)


def simulated(folder, rig, scene, seconds):
    simulate(
        changed(rig, "daq", rate_Hz=300.0, block_ms=40.0), scene, Plan(0, "hold", seconds, folder)
    )
    return average_trials(open_recording(folder))


@pytest.mark.slow
def test_simulated_fingers_show_the_fall_and_the_rebound_and_their_rest_trials_nothing(tmp_path):
    found = simulated(tmp_path, "wearable13", scenario("finger"), 124)
    power = found["TRIG1"].power
    course = power.values[power.channel]
    assert power.stands_out and course[8:15].mean() < -25 and course[19:24].mean() > 50
    assert not (found["TRIG2"].power.stands_out or found["TRIG2"].evoked.stands_out)


@pytest.mark.slow
def test_the_demo_s_tones_show_a_response_at_100_ms(tmp_path):
    evoked = simulated(tmp_path, "helmet50", scenario("listening"), 90)["TRIG1"].evoked
    assert evoked.stands_out and evoked.times[evoked.at] == pytest.approx(0.104, abs=0.02)
