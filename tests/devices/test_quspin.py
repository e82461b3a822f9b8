import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_sim.ni.library import installed
from opmctl import Client
from opmctl.common.sensors import SensorAction
from opmctl.daemon.assemble import live_loop
from opmctl.devices.quspin.lines import CoilField, Indicator, Message, Parser
from opmctl.devices.quspin.sensor import Qzfm
from opmctl.rig.load import load_rig
from tests.support.daemons import serving, status_when
from tests.support.files import read_with_mne
from tests.support.hardware import chassis_for, drivers, on_ni_and_quspin, rack_on, stepper
from tests.support.rooms import centre_nT, changed, stored_calibration

STATUS = b"|21\r\n~0733582.50\r\n~0733582.50\r\n#Hello\r\n|30\r\n"


@given(st.lists(st.integers(0, len(STATUS)), max_size=6))
def test_lines_are_understood_however_they_are_split(cuts):
    parser, edges = Parser(), [0, *sorted(cuts), len(STATUS)]
    lines = [x for a, b in itertools.pairwise(edges) for x in parser.feed(STATUS[a:b])]
    assert lines == [
        Indicator(2, True),
        CoilField("Z", 814.5 * 1e-12),
        Message("Hello"),
        Indicator(3, False),
    ]


@given(st.binary(max_size=400))
def test_rubbish_costs_at_most_the_line_that_it_touches(rubbish):
    assert Parser().feed(rubbish + b"\r\n|31\r\n")[-1] == Indicator(3, True)


def test_a_lost_digit_is_not_believed_but_a_true_step_is():
    def nanotesla(values):
        text = "".join(f"~08{value}\r\n" for value in values).encode()
        return [round(line.tesla * 1e9) for line in Parser().feed(text)]

    assert nanotesla(["10768.00", "10768.00", "1068.00", "10768.00"]) == [-22, -22]
    assert nanotesla([32768, 32768, 26768, 22768, 19768, -7232, -7232]) == [0, -10, -13, -40]


def test_from_cold_to_nulled_and_recording_with_the_daemons_own_threads(tmp_path, port):
    rig = changed("ni-example", "nulling", mode="track")
    chassis = chassis_for(rig, product="cDAQ-9189", paced=True)
    with (
        installed(chassis),
        rack_on(chassis, rig, tmp_path, warm_up_s=2) as (rack, rig),
        live_loop(rig) as loop,
        serving(loop, port, data_folder=tmp_path),
        Client(port) as client,
    ):
        assert set(client.status()["sensors"].values()) == {"cold"}
        assert client.null("start")["state"] == "warming"
        status = status_when(client, lambda s: s["state"] in ("track", "fault"))
        assert status["state"] == "track" and not status["alarms"]
        client.record_start()
        status = status_when(client, lambda s: s["samples"] > status["samples"] + 1500)
        client.record_stop()
        with chassis.lock:
            assert centre_nT(chassis) < 0.6 and status["lost_samples"] == 0
    assert not chassis.outputs.any() and chassis.watchdog_deadline is None
    assert np.abs(read_with_mne(tmp_path).get_data("mag")).max() < 0.2e-9
    # Starting sets the gain once more, unless it came before the port was open.
    assert rack.modules[0].received in (b"8``>CiDE9", b"8`>CiDE9")


def test_warming_up_shows_its_progress_and_ends_in_a_nulled_room(tmp_path):
    with on_ni_and_quspin(tmp_path, garbled=0.03) as run:
        run.null("track")
    progress = [tick.nulling.progress for tick in run.ticks if tick.nulling.state == "warming"]
    assert progress[0] == 0 and progress[-1] > 0.95 and len(set(progress)) > 10
    assert run.controller.state == "track" and not run.alarms and centre_nT(run) < 0.6


@pytest.mark.parametrize(
    "fault, words",
    [
        ("laser", "no laser lock after 5 s"),
        ("silent", "says nothing"),
        ("absent", "cannot be reached"),
    ],
)
@pytest.mark.parametrize("index, name", [(2, "S03"), (13, "R1")])
def test_one_failed_sensor_is_named_and_marked_bad_and_the_others_go_on(
    tmp_path, fault, words, index, name
):
    rig = load_rig("ni-example")
    rig.sensors[index] = rig.sensors[index].model_copy(update={"warm_up_s": 5.0})
    with on_ni_and_quspin(tmp_path, rig, stored_calibration(), warm_up_s=1) as run:
        run.rack.modules[index].laser_broken = fault == "laser"
        run.rack.ports[index].silent = fault == "silent"
        if fault == "absent":
            run.rack.ports[index].unplug()
        run.null("track").run(1)
    assert run.controller.state == "track" and centre_nT(run) < 0.8
    assert words in run.alarms[f"sensor {name}"]
    (event,) = run.events("bad")
    assert event.details["bad"] and f"{name}-Z" in event.details["channels"]


def test_a_sensor_that_is_unplugged_during_a_scan_is_dropped_and_can_be_brought_back(tmp_path):
    with on_ni_and_quspin(tmp_path, None, stored_calibration(), warm_up_s=0) as run:
        run.null("track")
        run.rack.ports[13].unplug()
        run.run(1)
        assert "R1-Y, R1-Z (failed). The others suffice" in run.alarms["references"]
        run.rack.ports[13].plug_in()
        run.controller.start_sensors()
        run.settle().run(1)
    assert run.controller.state == "track" and not run.alarms and centre_nT(run) < 0.6
    assert [event.details["bad"] for event in run.events("bad")] == [True, False]


def test_connecting_again_leaves_running_sensors_zeroed_and_stops_a_digital_stream(tmp_path):
    with on_ni_and_quspin(tmp_path, None, stored_calibration(), warm_up_s=0) as run:
        run.null()
        run.devices.close()
        run.chassis.listeners[:] = [run.rack.advance]
        module = run.rack.modules[0]
        module.obey(b"7")
        module.received = b""
        with drivers(run.rig, run.chassis, serial=True) as devices:
            again = stepper(run.rig, run.chassis, devices)
            again.controller.start_sensors()
            again.settle()
    assert set(again.ticks[-1].nulling.sensors) == {"ready"} and set(module.received) <= set(b"8`")


def test_readings_of_the_opposite_sign_are_found_out_before_tracking(tmp_path):
    with on_ni_and_quspin(tmp_path, warm_up_s=0) as run:
        for module in run.rack.modules:
            module.reading_signs[2] = -1
        run.null("track").run(3)
    assert run.controller.calibration.reversed_readings == ["R1-Z", "R2-Z", "R3-Z", "R4-Z"]
    assert run.controller.state == "track" and not run.alarms and centre_nT(run) < 0.6


def test_the_scale_of_the_data_follows_the_gain(tmp_path):
    with on_ni_and_quspin(tmp_path, None, stored_calibration(), warm_up_s=0) as run:
        run.null()
        run.lab.sensors.onboard.bias[0, 2] += 0.3e-9
        before = run.run(0.3)[0, -200:].mean()
        run.loop.set_gain(3.0, ["S01"])
        after = run.run(0.3)[0, -200:].mean()
    assert run.lab.sensors.volts_per_tesla[0] == 8.1e9 and after / before == pytest.approx(
        1, abs=0.05
    )
    (event,) = run.events("gain")
    assert event.details["sensors"] == {"S01": 3} and run.loop.rig.sensors[0].gain == 3
    assert event.details["limits"]["S01-Z"] * 1e9 == pytest.approx(0.5)


COLD = b"|10\r\n|20\r\n|30\r\n"


@pytest.mark.parametrize("unplugged_at", [None, 5.0])
def test_warming_up_is_timed_from_the_connection_not_from_a_stale_clock(unplugged_at):
    sensor = Qzfm(load_rig("ni-example").sensors[0])
    if unplugged_at:
        sensor.connected(unplugged_at)
        sensor.fail("was cut off.")
    sensor.ask(SensorAction.START)
    sensor.connected(90_000.0)
    sent = b"".join(sensor.advance(COLD, 90_000.0 + second) for second in range(600))
    assert sensor.state == "warming" and sent == b"8`>"
    sensor.advance(b"|11\r\n", 90_601.0)
    assert sensor.problem.startswith("has no temperature lock or laser lock after 600 s")


def test_a_sensor_that_talks_but_never_reports_its_locks_does_not_hold_the_others_up():
    sensor = Qzfm(load_rig("ni-example").sensors[0])
    sensor.connected(0.0)
    sensor.ask(SensorAction.START)
    sent = b"".join(sensor.advance(b"#Hello\r\n", float(second)) for second in range(602))
    assert sensor.state == "failed" and b">" not in sent
    assert sensor.problem.startswith("has no laser light after 600 s")
