import itertools
import json
import math
import socket

import numpy as np
import pytest
import zmq

from opmctl import Block, Client, CommandRefused, Event, OpmctlError
from opmctl.daemon.server import Daemon, Options
from opmctl.errors import DeviceError, InputError
from opmctl.loop.calibration_file import load_calibration
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from opmctl.rig.load import load_rig
from tests.support.daemons import polled_status, serving, simulated_loop, status_when
from tests.support.files import only, read_with_mne, recorded_events


@pytest.mark.slow
def test_a_whole_scan_by_commands(port, tmp_path):
    loop, lab = simulated_loop(paced=False)
    calibration = tmp_path / "calibration.json"
    options = {"data_folder": tmp_path / "data", "calibration_path": calibration}
    with serving(loop, port, **options), Client(port, timeout=30) as client:
        assert len(polled_status(client, lambda s: s["samples"] > 3000)["saturated"]) >= 13
        assert client.null("start")["state"] == "measuring"
        status = polled_status(client, lambda s: s["state"] == "hold" and not s["saturated"])
        assert max(map(abs, status["residual_nT"].values())) < 0.15
        assert list(status["residual_nT_per_m"]) == ["dBx/dz", "dBz/dz"]
        assert abs(status["coil_mA"]["Bx"]) > 10
        assert client.null("track")["state"] == "track"

        folder = client.record_start(participant="07", task="rest", run=2)
        assert client.status()["recording"] == folder
        with pytest.raises(CommandRefused, match="Already recording"):
            client.record_start()
        mark = client.mark("eyes closed")
        polled_status(client, lambda s: s["samples"] > mark["sample"] + 2000)
        assert client.record_stop() == folder and client.status()["recording"] is None
        assert client.status()["lost_samples"] == 0
    assert not lab.coils.currents.any()

    first = json.loads(only(folder, "sub-07_task-rest_run-002_opmctl.json").read_text())[
        "first_sample"
    ]
    assert recorded_events(folder, "mark")[0]["sample"] == mark["sample"] - first
    assert recorded_events(folder, "state")[0]["state"] == "track"
    trigger = read_with_mne(folder).get_data("TRIG1")[0]
    rise = next(
        e for e in recorded_events(folder, "trigger") if e["high"] and e["channel"] == "TRIG1"
    )
    assert trigger[rise["sample"]] > 2 and (rise["sample"] == 0 or trigger[rise["sample"] - 1] <= 2)
    assert load_rig(only(folder, "*_rig.toml")).model_dump() == loop.rig.model_dump()
    stored = load_calibration(calibration, loop.rig)
    assert stored and stored == load_calibration(only(folder, "*_calibration.json"), loop.rig)


def test_the_stream_and_the_recording_hold_the_same_samples_from_0_to_the_duration(port, tmp_path):
    loop, _ = simulated_loop(paced=False)
    options = {"data_folder": tmp_path, "record": Label(), "wait_for_client": math.inf}
    with serving(loop, port, duration=2.003, **options), Client(port) as client:
        items = list(client.stream())
    streamed = np.hstack([item.data for item in items if isinstance(item, Block)])
    recording = open_recording(tmp_path)
    assert recording.n_samples == 2003
    np.testing.assert_allclose(recording.read(0, 2003), streamed[:, :2003], rtol=1e-7)
    assert any(isinstance(item, Event) and item.kind == "trigger" for item in items)


def test_a_late_client_starts_mid_stream(port):
    with serving(simulated_loop()[0], port), Client(port) as early, Client(port) as late:
        status_when(early, lambda status: status["samples"] > 100)
        blocks = list(itertools.islice(late.blocks(), 10))
        assert blocks[0].first_sample > 100 and len(late.info()["channels"]) == 28
        assert all(one.end == next_.first_sample for one, next_ in itertools.pairwise(blocks))
        # A loop that is behind reads several periods at once.
        assert all(len(block.data) == 28 and block.data.shape[1] % 5 == 0 for block in blocks)


def test_a_client_can_be_written_from_the_protocol_page_alone(port):
    with (
        serving(simulated_loop()[0], port),
        zmq.Context() as context,
        context.socket(zmq.SUB) as sub,
    ):
        sub.subscribe(b"")
        sub.connect(f"tcp://127.0.0.1:{port + 1}")
        seen = {}
        while not {b"info", b"block", b"status"} <= set(seen):
            topic, header, *payload = sub.recv_multipart()
            seen[topic] = json.loads(header), payload
    header, (payload,) = seen[b"block"]
    data = np.frombuffer(payload, "<f8").reshape(header["n_channels"], header["n_samples"])
    channels = seen[b"info"][0]["channels"]
    assert header["protocol"] == 1 and channels[0]["unit"] == "T"
    assert 1e-10 < np.abs(data[:13]).max() < 2e-9 and not data[-5:].any()


def test_bad_requests_are_answered_and_harm_nothing(port):
    cases = {
        b"\xff\x00": "JSON object",
        b"[" * 60_000: "JSON object",
        b'{"command": "status"}': '"protocol": 1',
        b'{"protocol": 1, "command": "staus"}': 'mean "status"',
        b'{"protocol": 1, "command": "null", "action": "on"}': "'start', 'hold'",
        b'{"protocol": 1, "command": "mark"}': '"text" is missing',
        b'{"protocol": 1, "command": "record_start", "path": "/"}': 'unknown key "path"',
    }
    with (
        serving(simulated_loop()[0], port),
        zmq.Context() as context,
        context.socket(zmq.REQ) as req,
    ):
        req.connect(f"tcp://127.0.0.1:{port}")
        for request, words in cases.items():
            req.send(request)
            error = req.recv_json()["error"]
            assert error["code"] == "bad_request" and words in error["message"]
        req.send_json({"protocol": 1, "command": "status"})
        assert req.recv_json()["result"]["state"] == "off"


def test_it_listens_on_127_0_0_1_alone_and_a_taken_port_is_a_clear_error(port):
    with serving(simulated_loop()[0], port):
        for number in (port, port + 1):
            with pytest.raises(OSError):
                socket.create_connection(("127.0.0.2", number), timeout=1)
        with pytest.raises(InputError, match="--port"):
            Daemon(simulated_loop()[0], Options(port))


def test_if_the_loop_fails_the_recording_closes_the_coils_ramp_down_and_clients_hear(
    port, tmp_path
):
    loop, lab = simulated_loop(paced=False)
    sample = lab.sample

    def failing(n):
        if lab.time >= 2.5:
            raise DeviceError("The cable is out.")
        return sample(n)

    lab.sample = failing
    loop.controller.start()
    options = {"data_folder": tmp_path, "record": Label(), "wait_for_client": math.inf}
    with serving(loop, port, **options) as daemon, Client(port) as client:
        daemon.may_fail = True
        with pytest.raises(OpmctlError, match="cable is out"):
            list(client.blocks())
    assert isinstance(daemon.done.exception(), DeviceError)
    recording = open_recording(tmp_path)
    assert recording.manifest.n_samples == 2500
    assert recording.read(2499, 2500)[-5] != 0 and not lab.coils.currents.any()
