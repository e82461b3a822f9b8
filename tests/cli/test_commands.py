import json
import os
import signal
import sys

import numpy as np
import pytest
from rich.console import Console

from opmctl import DaemonTimeout
from opmctl.cli.terminal_view import render
from opmctl.messages.info import Info
from opmctl.messages.status import Status
from opmctl.stream.client import Client
from tests.support.daemons import (
    opmctl,
    opmctl_json,
    polled_status,
    process,
    serving,
    simulated_loop,
    status_when,
)
from tests.support.files import only, read_with_mne, recorded_events

pytestmark = pytest.mark.slow


def test_simulate_prints_the_fixed_keys_and_replay_copies_its_recording(tmp_path, port):
    result = opmctl_json(
        "simulate", "--rig", "cap2", "--scenario", "still", "--out", tmp_path / "a"
    )
    assert {"best_head_rms_nT", "null_time_s", "saturated_fraction", "speed"} < set(result)
    for when in ("before", "after"):
        assert set(result[when]) == {"field_nT", "dbx_dz_nT_per_m", "head_rms_nT"}
    played = opmctl_json(
        "replay", result["recording"], "--speed", "max", "--out", tmp_path / "b", "--port", port
    )
    assert played["samples"] == read_with_mne(played["recording"]).n_times == 12_000


def test_status_null_record_and_mark_drive_a_daemon(tmp_path, port):
    with serving(simulated_loop(paced=False)[0], port, data_folder=tmp_path):
        assert "null start" in opmctl("null", "track", "--port", port, ok=False).stderr
        assert opmctl("null", "start", "--wait", "--port", port).stdout == "hold\n"
        folder = opmctl("record", "start", "--task", "rest", "--port", port).stdout.strip()
        opmctl("mark", "[bold]ö", "--port", port)
        status = opmctl_json("status", "--port", port)
        assert (status["state"], status["recording"], status["sfreq"]) == ("hold", folder, 1000)
        assert {"samples", "lost_samples", "saturated", "coil_mA"} < set(status)
        opmctl("record", "stop", "--port", port)
        assert "Recording  no" in opmctl("status", "--port", port).stdout
    assert recorded_events(folder, "mark")[0]["text"] == "[bold]ö"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_ctrl_c_closes_the_recording_and_ramps_the_coils_down(tmp_path, port, name):
    with process("serve", "--sim", "still", "--null", "--record", tmp_path, port=port) as (
        child,
        client,
    ):
        asked = status_when(client, lambda status: abs(status["coil_mA"]["Bx"]) > 3)
        child.send_signal(getattr(signal, name))
        milliamps = np.hstack([block.data[-5] for block in client.blocks()]) * 1e3
        assert child.wait() == 0 and "Traceback" not in child.stderr.read()
    assert abs(milliamps[0]) > 2 and np.abs(np.diff(milliamps)).max() <= 0.25001
    assert milliamps[-1] == 0
    manifest = json.loads(only(tmp_path, "*_opmctl.json").read_text())
    assert manifest["first_sample"] == 0
    assert manifest["n_samples"] == read_with_mne(tmp_path).n_times >= asked["samples"] > 0


def test_a_client_times_out_when_the_daemon_is_killed(port):
    with process("serve", "--sim", "still", port=port) as (child, patient):
        next(patient.blocks())
        child.kill()
        with Client(port, timeout=0.2) as client, pytest.raises(DaemonTimeout):
            list(client.blocks())


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["status"], "opmctl serve"),
        (["serve", "--rig", "wearable13"], "NI-DAQmx is missing"),
        (["serve", "--sim", "dancing"], "nodding"),
        (["serve", "--sim", "still", "--duration", "nan"], "'--duration': give a number"),
        (["replay", "nowhere"], "does not exist"),
        (["replay", ".", "--speed", "0"], "--speed"),
    ],
)
def test_a_mistake_gets_a_short_message_and_no_traceback(port, arguments, words):
    done = opmctl(*arguments, "--port", port, ok=False)
    assert words in done.stderr and not done.stdout


def test_the_demo_shows_stage_residuals_and_saturation(port):
    lines = opmctl("demo", "--headless", "--duration", 1.5, "--port", port).stdout
    assert "measuring" in lines and "Bx +" in lines and "saturated: " in lines


def test_the_terminal_view_fits_80_columns(port):
    with serving(simulated_loop(paced=False)[0], port), Client(port) as client:
        status, info = polled_status(client, lambda s: s["samples"] > 4000), client.info()
    console, odd = Console(width=80), Status.from_json(status | {"alarms": {"x": "[/bold] odd"}})
    with console.capture() as screen:
        console.print(render(Info.from_json(info), odd, port))
    assert "Coils off" in screen.get() and "ALARM: [/bold] odd" in screen.get()
    row = next(line for line in screen.get().splitlines() if line.startswith("Bx"))
    assert f"{status['residual_nT']['Bx']:+.3f}" in row and "of 38.0 mA" in row


def test_where_qt_cannot_start_the_missing_library_is_named_and_the_terminal_view_is_shown(
    tmp_path, port
):
    (tmp_path / "PySide6.py").write_text(
        'raise ImportError("libxcb-cursor.so.0: cannot open shared object file")'
    )
    done = opmctl(
        "demo", "--duration", 1, "--port", port, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert "apt install libxcb-cursor0" in done.stderr and "measuring" in done.stdout
