"""Every command, topic and kind of event, between three daemons."""

import json

import numpy as np
import pytest

from tests.release.lab import hardware, stored
from tests.release.snapshot import CALIBRATION, RIG, SCENARIO, STORED, assert_kept
from tests.release.wire import connected, status_shape
from tests.support.daemons import opmctl_json, process


@pytest.fixture
def stale(tmp_path):
    calibration = stored(CALIBRATION)
    calibration["matrix_nT_per_mA"] = (-np.array(calibration["matrix_nT_per_mA"])).tolist()
    (path := tmp_path / "stale.json").write_text(json.dumps(calibration))
    return path


def test_a_simulated_room_is_nulled_and_recorded(stale, tmp_path, port):
    serve = "serve", "--rig", RIG, "--sim", SCENARIO, "--seed", 7, "--calibration", stale
    with process(*serve, "--data-dir", tmp_path, port=port) as (child, _), connected(port) as wire:
        info = wire.ask("info")
        assert wire.message("info")[0]["run"] == info["run"]
        assert wire.refusal("null", action="track") == "refused"
        wire.ask("sensors_start")
        wire.ask("null", action="start")
        wire.event("calibration_stale")
        wire.event("calibration", measured=True)
        wire.event("nulled")
        wire.event("state", state="hold")
        assert set(wire.ask("status")["sensors"].values()) == {"ready"}

        path = wire.ask("record_start", participant="p", task="t", run=3)["path"]
        wire.event("recording_start", path=path)
        mark = wire.ask("mark", text="µ" * 4000)
        wire.event("mark", text="µ" * 4000, sample=mark["sample"])
        assert mark["recorded"] is True
        status = wire.status(lambda s: s["disk_left_s"] and s["residual_nT"]["Bx"] is not None)
        assert {"participant": "p", "task": "t", "run": 3}.items() <= status["label"].items()
        assert_kept("json-status", status_shape(opmctl_json("status", "--port", port)))
        assert wire.ask("record_stop")["path"] == path
        wire.event("recording_stop", path=path)

        wire.ask("null", action="track")
        wire.event("state", state="track")
        assert wire.ask("null", action="hold")["state"] == "hold"
        wire.ask("gain", gain=0.33)
        wire.event("gain", sensors=dict.fromkeys(["S1", "S3", "R1", "R2"], 0.33))
        wire.message("info", lambda header: header["channels"] != info["channels"])
        assert wire.ask("null", action="start", recalibrate=True)["state"] == "measuring"
        wire.ask("null", action="off")
        wire.ask("log")
        wire.ask("stop")
        assert wire.message("end")[0]["error"] is None
        assert child.wait() == 0
    assert_kept("wire-simulation", wire.surface())
    assert info["source"]["kind"] == "simulation"
    assert_kept("scenario", info["source"]["scenario"])


def test_hardware_is_run_by_hand(tmp_path, port):
    with hardware(tmp_path, port=port) as (child, _, daq), connected(port) as wire:
        wire.message("status")
        daq.order("run")
        wire.event("resumed", nulled=True)
        wire.event("calibration", measured=False)
        wire.event("trigger", channel="TRIG", high=True, sample=64)
        info = wire.ask("info")
        assert len(wire.message("block")[1]) == len(info["channels"])
        assert len(wire.message("clean")[1]) == len(info["channels"]) + 1

        daq.order("skip")
        wire.event("gap", n_samples=100)
        daq.order("saturate")
        wire.event("saturation_start", channels=["S1-Y"])
        wire.event("saturation_end", channels=["S1-Y"])
        status = wire.ask("status")
        assert (status["lost_samples"], status["latched"]) == (100, ["S1-Y"])
        assert wire.ask("acknowledge")["latched"] == []
        daq.order("lose")
        wire.event("alarm", name="daq")
        wire.event("alarm_cleared", name="daq")

        wire.status(lambda status: status["state"] == "hold")
        references = {c["name"]: 0 for c in info["channels"] if c["kind"] == "ref"}
        since = {"run": info["run"], "sample": status["samples"]}
        wire.ask("map", change_mA={"front": 0.01, "slope": 0}, references_nT=references, **since)
        assert wire.event("map")["change_mA"] == pytest.approx([0.01, 0])
        wire.status(lambda status: status["state"] == "hold")
        assert wire.ask("zero")["state"] == "waiting"
        wire.event("prompt", channels=[])
        wire.ask("confirm")
        wire.status(lambda status: status["state"] == "hold")

        assert wire.ask("bad", channels=["right"])["bad"] == ["right"]
        assert wire.ask("bad", channels=["right"], bad=False)["bad"] == []
        wire.event("bad", channels=["right"], bad=False)
        assert wire.ask("pid", kd_s=0.25)["pid"]["ki_per_s"] == 8
        gains = wire.ask("pid", kp=0.5, ki_per_s=4)["pid"]
        assert (gains["kp"], gains["ki_per_s"], gains["kd_s"]) == (0.5, 4, 0.25)
        wire.event("setting", pid=gains)
        wire.ask("currents", coil_mA={"slope": 0.5})
        wire.event("setting", coil_mA={"slope": 0.5})
        wire.status(lambda status: status["coil_mA"]["slope"] == 0.5)
        wire.ask("gain", gain=3, sensors=["S2"])
        wire.event("gain", sensors={"S2": 3})
        wire.ask("record_start")
        wire.ask("record_stop")
        assert wire.ask("mark", text="unrecorded")["recorded"] is False

        assert wire.ask("null", action="start")["prompt"]["channels"] == list(references)
        wire.event("prompt", channels=list(references))
        wire.ask("confirm", applied_nT=references)
        assert wire.refusal("no such command") == wire.refusal("mark") == "bad_request"
        daq.order("fail")
        assert "The fuse has blown." in wire.message("end")[0]["error"]
        assert child.wait() == 1
    numbers = [header["number"] for topic, header, _ in wire.heard if topic == "event"]
    assert numbers == list(range(len(numbers)))
    assert_kept("wire-hardware", wire.surface())
    del info["run"], info["software"], info["source"]["run"]
    assert_kept("info", info)


def test_a_replay_is_steered(port):
    replay = "replay", STORED / "closed", "--paused", "--headless"
    with process(*replay, port=port) as (child, _), connected(port) as wire:
        wire.message("status", lambda status: status["disk_left_s"])
        assert wire.ask("info")["source"]["kind"] == "replay"
        wire.ask("playback", loop=True, speed=2, position_s=0.5)
        wire.event("seek", position_s=0.5)
        status, _ = wire.message("status", lambda s: s["playback"] and s["playback"]["loop"])
        assert (status["state"], status["playback"]["speed"]) == ("replay", 2)
        wire.ask("playback", loop=False, speed="max")
        wire.message("status", lambda s: s["playback"] and s["playback"]["speed"] == "max")
        assert wire.refusal("zero") == "refused"
        wire.ask("playback", paused=False)
        assert wire.message("end")[0]["error"] is None
        assert child.wait() == 0
    assert_kept("wire-replay", wire.surface())
