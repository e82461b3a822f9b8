"""Files that the release made open whole, and can be used."""

import csv
import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from opmctl import Client
from tests.release.frozen import client as frozen
from tests.release.lab import hardware, stored
from tests.release.snapshot import (
    CALIBRATION,
    SCENARIO,
    STORED,
    assert_kept,
    assert_same_samples,
    broken,
    shape,
)
from tests.release.wire import connected
from tests.support.daemons import opmctl, opmctl_json, process

both_recordings = pytest.mark.parametrize("name", ["closed", "killed"])


def sidecar(folder, ending):
    (path,) = Path(folder).glob(f"*_{ending}")
    text = path.read_text(encoding="utf-8")
    if ending.endswith(".jsonl"):
        return [json.loads(line) for line in text.splitlines()]
    if ending.endswith(".tsv"):
        return list(csv.DictReader(text.splitlines(), delimiter="\t"))
    return tomllib.loads(text) if ending.endswith(".toml") else json.loads(text)


@both_recordings
def test_a_recording_is_inspected_as_it_was(name):
    assert_kept(f"{name}-inspect", opmctl_json("inspect", STORED / name))


@both_recordings
def test_a_recording_replays_every_sample(name, port):
    replay = "replay", STORED / name, "--wait", "--headless", "--speed", 5
    with process(*replay, port=port) as (child, _), connected(port) as wire:
        info, end = wire.message("info")[0], wire.message("end")[0]
        assert child.wait() == 0
    blocks = [(header, samples) for topic, header, samples in wire.heard if topic == "block"]
    whole = np.full((len(info["channels"]), end["samples"]), np.nan)
    for header, samples in blocks:
        whole[:, header["first_sample"] :][:, : header["n_samples"]] = samples
    assert_same_samples(f"{name}-samples", whole)
    events = {
        kind: sorted(
            (event for event in wire.events() if event["kind"] == kind),
            key=lambda event: (event["sample"], event.get("channel") or ""),
        )
        for kind in ("mark", "bad", "trigger", "gap")
    }
    layout = {key: info[key] for key in ("name", "sfreq", "mains_Hz", "channels")}
    assert_kept(f"{name}-replay", {**layout, **events})


@both_recordings
def test_a_copy_of_a_recording_has_every_event_and_setting(name, tmp_path):
    """The pairs come from the recording's own rig."""
    opmctl("clean", STORED / name, "--gradiometers", "--out", tmp_path / "copy")
    (copy,) = (tmp_path / "copy").iterdir()
    events = sorted(sidecar(STORED / name, "events.jsonl"), key=lambda event: event["sample"])
    kinds = {event["kind"] for event in events}
    copied = [event for event in sidecar(copy, "events.jsonl") if event["kind"] in kinds]
    assert not list(broken(events, copied))
    for ending in ("rig.toml", "calibration.json"):
        assert not list(broken(sidecar(STORED / name, ending), sidecar(copy, ending)))
    found = {e: sidecar(copy, e) for e in ("opmctl.json", "meg.json", "channels.tsv")}
    found["opmctl.json"] |= {"software": "<any>", "sha256": "<any>"}
    assert_kept(f"{name}-copy", found)


def test_the_calibration_is_reused_with_the_rig_that_a_recording_holds(tmp_path):
    calibration = Path(shutil.copy(CALIBRATION, tmp_path))
    (rig,) = (STORED / "closed").glob("*_rig.toml")
    room = "--rig", rig, "--scenario", SCENARIO, "--seed", 7, "--calibration", calibration
    result = opmctl_json("simulate", *room, "--duration", 12, "--out", tmp_path)
    folder = result["recording"]
    (used,) = (e for e in sidecar(folder, "events.jsonl") if e["kind"] == "calibration")
    assert used["measured"] is False
    assert not list(broken(stored(CALIBRATION), used["calibration"]))
    assert calibration.read_bytes() == CALIBRATION.read_bytes()
    assert result["after"]["field_nT"] < 0.05 * result["before"]["field_nT"]
    assert not list(broken(sidecar(STORED / "closed", "rig.toml"), sidecar(folder, "rig.toml")))

    assert_kept("json-simulate", shape(result | {"alarms": type(result["alarms"])()}))
    (motion,) = Path(folder).glob("*_motion.csv")
    assert_kept("json-fieldmap", shape(opmctl_json("fieldmap", folder, "--motion", motion)))


def test_the_rig_that_init_wrote_keeps_every_setting(tmp_path, port):
    rig = "--rig", STORED / "init.toml", "--sim", "still"
    opmctl("serve", *rig, "--duration", 0.02, "--record", tmp_path / "out", "--port", port)
    (folder,) = (tmp_path / "out").iterdir()
    assert_kept("init-rig", sidecar(folder, "rig.toml"))


def test_the_keys_are_admitted_with_their_rights(tmp_path, port):
    host = "127.0.0.2"
    with hardware(tmp_path, "--listen", host, port=port) as (_, _, daq):
        daq.order("run")
        for client in (Client, frozen.Client):
            with client(port, host, 60, key=STORED / "control.key") as control:
                assert control.info()["view_only"] is False
                assert control.mark("from afar")["recorded"] is False
                assert next(control.blocks()).data.any()
        with connected(port, host, stored("viewer.key")) as viewer:
            assert viewer.ask("info")["view_only"] is True
            assert viewer.ask("status")["samples"] and viewer.ask("log")["entries"]
            assert viewer.message("block")[1].any()
            assert viewer.refusal("stop") == "refused"


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, that is the user's real folder")
def test_the_state_is_looked_for_where_the_release_kept_it(tmp_path, monkeypatch):
    shutil.copytree(STORED / "state", tmp_path / "opmctl")
    monkeypatch.delenv("OPMCTL_STATE_DIR", raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    listed = [line.split()[0] for line in opmctl("keys", "list").stdout.splitlines()]
    assert listed == ["control", "viewer"]
