"""127.0.0.2 stands for the lab's network: it is loopback, but not the address that is open."""

import contextlib
import json
import stat
import sys

import pytest
import zmq

from opmctl import Client, CommandRefused, DaemonTimeout
from opmctl.daemon.commands import COMMANDS
from opmctl.daemon.server import Daemon, Options
from opmctl.errors import InputError
from opmctl.rig.load import load_rig
from opmctl.stream.keys import add_key, remove_key, server_keys_path
from tests.support.daemons import opmctl, opmctl_json, process, serving, simulated_loop
from tests.support.files import edited_rig

LAB = "127.0.0.2"


@contextlib.contextmanager
def listening(port, tmp_path):
    with (
        serving(simulated_loop()[0], port, listen=LAB, data_folder=tmp_path / "data"),
        Client(port) as local,
    ):
        local.status()
        yield local


@pytest.mark.slow
def test_one_command_makes_a_key_that_gets_data_and_control(port, tmp_path):
    opmctl("keys", "add", "control room", cwd=tmp_path)
    key = tmp_path / "control-room.key"
    if sys.platform != "win32":
        assert {stat.S_IMODE(path.stat().st_mode) for path in (key, server_keys_path())} == {0o600}
    assert json.loads(key.read_text())["secret"] not in server_keys_path().read_text()
    with (
        process("serve", "--sim", "still", "--listen", LAB, port=port),
        Client(port, LAB, 60, key=key) as client,
    ):
        assert client.null("start")["state"] == "measuring" and not client.info()["view_only"]
        assert next(client.blocks()).data.shape == (28, 5)
        assert opmctl_json("status", "--port", port, "--host", LAB, "--key", key)["samples"] > 0


def test_a_view_only_key_watches_and_can_change_nothing(port, tmp_path):
    add_key("student", True, tmp_path / "k")
    valid = {
        "null": {"action": "start"},
        "gain": {"gain": 3},
        "currents": {"coil_mA": {"Bx": 1}},
        "bad": {"channels": ["S01-Z"]},
        "mark": {"text": "x"},
        "map": {"change_mA": {}, "references_nT": {}, "run": "", "sample": 0},
    }
    with listening(port, tmp_path) as local, Client(port, LAB, key=tmp_path / "k") as client:
        assert client.info()["view_only"] and client.log() == [] and next(client.blocks())
        for name in set(COMMANDS) - {"info", "setup", "status", "log", "runs"}:
            with pytest.raises(CommandRefused, match="view-only"):
                client._request(name, **valid.get(name, {}))
        assert local.status()["state"] == "off" and local.log() == []


@pytest.mark.slow
@pytest.mark.parametrize("who", ["no key", "a withdrawn key"])
def test_a_stranger_gets_neither_data_nor_control(port, tmp_path, who):
    for name in ("friend", "stranger"):
        add_key(name, False, tmp_path / name)
    remove_key("stranger")
    key = None if who == "no key" else tmp_path / "stranger"
    with listening(port, tmp_path) as local, Client(port, LAB, 0.7, key=key) as stranger:
        blocks = stranger.blocks()
        with Client(port, LAB, key=tmp_path / "friend") as friend:
            next(friend.blocks())  # so data are flowing there
        for attempt in (lambda: stranger.null("start"), lambda: next(blocks)):
            with pytest.raises(DaemonTimeout, match="only keys that it knows"):
                attempt()
        assert local.status()["state"] == "off"


@pytest.mark.parametrize("address, words", [(LAB, "opmctl keys add"), ("*", "IPv4 address")])
def test_it_will_not_listen_elsewhere_without_keys_or_on_every_address(port, address, words):
    with pytest.raises(InputError, match=words):
        Daemon(simulated_loop()[0], Options(port, listen=address))


def test_no_command_reaches_outside_the_data_folder(port, tmp_path):
    with serving(simulated_loop()[0], port, data_folder=tmp_path / "data"), Client(port) as client:
        for text in ("../../up", str(tmp_path / "beside"), "C:\\x", "..", "a\0b"):
            client.record_start(participant=text, task=text)
            client.record_stop()
    made = [path.relative_to(tmp_path) for path in tmp_path.rglob("*") if path.is_file()]
    assert len(made) >= 30 and all(
        path.parts[0] == "data" and len(path.parts) == 3 for path in made
    )


def test_an_oversized_request_is_dropped_and_the_daemon_goes_on(port):
    with serving(simulated_loop()[0], port), Client(port) as client, zmq.Context() as context:
        with pytest.raises(InputError, match="too long"):
            client.mark("x" * 70_000)
        with (
            context.socket(zmq.REQ) as raw,
            raw.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
        ):
            raw.linger = 0
            raw.connect(f"tcp://127.0.0.1:{port}")
            raw.send(b" " * 70_000)
            assert monitor.poll(30_000)
        assert client.status()["state"] == "off"


def test_a_rig_that_is_too_large_is_refused(tmp_path):
    def sensors(count):
        return "".join(
            f'\n[[sensors]]\nname = "X{n}"\naxes.Z.input = "m{n}/ai0"' for n in range(count)
        )

    with pytest.raises(InputError, match="at most 4096"):
        load_rig(edited_rig(tmp_path, append=sensors(4100)))
    with pytest.raises(InputError, match="too much for so many channels"):
        load_rig(
            edited_rig(
                tmp_path, ("rate_Hz = 1200", "rate_Hz = 20000"), base="cap2", append=sensors(3000)
            )
        )
