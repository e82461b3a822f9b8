"""A fault in opmctl itself is told of, and ends neither the daemon nor anyone's wait."""

import pytest

from opmctl import Client, CommandRefused
from opmctl.daemon import recorder, server, tasks
from opmctl.errors import DeviceLost
from tests.support.daemons import Gated, serving, simulated_loop, status_when


def broken(*_, **__):
    raise ZeroDivisionError


def test_an_exception_in_a_command_is_its_reply(port, monkeypatch):
    loop, _ = simulated_loop()
    monkeypatch.setattr(loop.controller, "zero", broken)
    with serving(loop, port), Client(port) as client:
        with pytest.raises(CommandRefused, match="A fault in opmctl: ZeroDivisionError"):
            client.zero()
        assert client.null("start")["state"] == "measuring"


def test_an_exception_on_opening_a_recording_is_the_reply(port, tmp_path, monkeypatch):
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        with monkeypatch.context() as patch, pytest.raises(CommandRefused, match="ZeroDivision"):
            patch.setattr(recorder, "new_writer", broken)
            client.record_start()
        assert client.record_start() == client.record_stop()


def test_a_task_that_dies_raises_an_alarm_and_is_started_again(port, monkeypatch):
    monkeypatch.setattr(tasks, "_RESTART_S", 0.01)
    with serving(simulated_loop()[0], port) as daemon, Client(port) as client:
        with monkeypatch.context() as patch:
            patch.setattr(daemon, "_update_file_alarms", broken)
            while not (alarms := client.status()["alarms"]):
                pass
        assert "while sending the status: ZeroDivisionError" in alarms["internal"]
        assert status_when(client, lambda status: status["samples"])
        assert not client.acknowledge()["alarms"]


@pytest.mark.slow
@pytest.mark.parametrize("read_returns", [False, True])
def test_a_command_that_is_refused_while_reads_time_out_is_never_carried_out(
    port, monkeypatch, read_returns
):
    def time_out():
        raise DeviceLost("No samples came.")

    loop, lab = simulated_loop()
    daq, slow = loop.devices.source.daq, Gated(time_out)
    monkeypatch.setattr(server, "_COMMAND_TIMEOUT_S", 30 if read_returns else 0.2)
    with serving(loop, port), Client(port, timeout=60) as client:
        with monkeypatch.context() as patch:
            patch.setattr(daq, "read", slow)
            assert slow.entered.wait(30)
            if read_returns:
                slow.open.set()
            for change in (lambda: client.set_currents({"Bx": 5}), client.zero):
                with pytest.raises(CommandRefused, match=r"No samples|not answering"):
                    change()
            slow.open.set()
        resumed = status_when(client, lambda status: not status["alarms"])["samples"]
        status = status_when(client, lambda status: status["samples"] > resumed + 300)
        assert status["state"] == "off" and not lab.coils.currents.any()
