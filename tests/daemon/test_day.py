"""Timed runs, trigger counts, the list of runs, and what a restart remembers."""

from pathlib import Path

import pytest

from opmctl import Client, CommandRefused
from opmctl.daemon.runs import runs_in
from opmctl.recording.opening import open_recording
from tests.support.daemons import opmctl, polled_status, process, serving, simulated_loop
from tests.support.files import recorded_events
from tests.support.rooms import in_long_blocks


def test_a_timed_run_ends_at_its_sample_and_is_listed_then_and_after_a_restart(port, tmp_path):
    loop, _ = simulated_loop(in_long_blocks("wearable13"), paced=False)
    with serving(loop, port, data_folder=tmp_path), Client(port, timeout=60) as client:
        polled_status(client, lambda status: status["trigger_counts"]["TRIG1"] > 3)
        with pytest.raises(CommandRefused, match="duration_s"):
            client.record_start(duration_s=0)
        folder = client.record_start(participant="7", duration_s=2.013)
        status = polled_status(client, lambda _: not client.runs()[0]["writing"])
        (run,), status = client.runs(), client.status()
    recording = open_recording(folder)
    assert recording.n_samples == 2013 and recording.checksum_matches() and not status["recording"]
    assert (run["path"], run["duration_s"], run["label"]["participant"]) == (folder, 2.013, "7")
    since = (status["samples"] - recording.manifest.first_sample) / 1000
    assert status["trigger_counts"]["TRIG1"] == pytest.approx(since, abs=1)  # one a second
    assert max(event["sample"] for event in recorded_events(Path(folder), "trigger")) < 2013
    (tmp_path / "20991231-000000_sub-x").mkdir()
    (tmp_path / "20991231-000000_sub-x" / "x_opmctl.json").write_text("{")
    assert [(r.path, r.duration_s) for r in runs_in(tmp_path)] == [(folder, 2.013)]


@pytest.mark.slow
def test_after_a_kill_it_says_which_run_was_cut_off_and_keeps_the_bad_channels(port, tmp_path):
    serve, note = ("serve", "--sim", "still", "--data-dir", tmp_path), tmp_path / "state"
    with process(*serve, port=port) as (_, client):
        client.set_bad(["S02-Z", "S03-Z"])
        client.set_bad(["S03-Z"], False)
        folder = opmctl("record", "start", "--duration", 600, "--port", port).stdout.strip()
        assert client.status()["stops_after_s"] == 600
        polled_status(client, lambda _: any("sub-" in f.read_text() for f in note.glob("*/*.json")))
    with process(*serve, port=port) as (child, client):
        status = polled_status(client, lambda status: status["bad"] and status["runs_changed"])
        assert status["bad"] == ["S02-Z"] and status["cut_off"] == folder
        assert "was cut off" in client.log()[0]["text"] and client.runs()[0]["duration_s"] is None
        assert client.acknowledge()["cut_off"] is None
        client.stop()
        child.wait()
    assert not list(note.glob("*/*.json"))
