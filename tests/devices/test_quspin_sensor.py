"""One sensor's driver against one stand-in, with no port between them."""

import pytest

from hardware_sim.quspin.talkative import TalkativeFirmware
from hardware_sim.quspin.triaxial import TriaxialFirmware
from opmctl.devices.quspin.sensor import Qzfm
from opmctl.devices.simulated_lab import build_lab
from opmctl.messages.sensors import SensorAction
from opmctl.rig.load import load_rig
from tests.support.rooms import scenario

RIG = load_rig("ni-example")
ONE = RIG.model_copy(update={"sensors": RIG.sensors[:1], "coils": [], "triggers": []})


class Line:
    def __init__(self, firmware=TriaxialFirmware, warm_up_s=2):
        self.lab = build_lab(ONE, scenario(), 1)
        self.module = firmware(self.lab, 0, warm_up_s)
        self.module.forget_unsent()
        self.to_lose, self.unheard = bytearray(), ()
        self.connect()

    def connect(self):
        self.sensor = Qzfm(ONE.sensors[0])
        self.sensor.connected(self.lab.time)

    def run(self, seconds, until=lambda: False):
        onboard, end = self.lab.sensors.onboard, self.lab.time + seconds
        while self.lab.time < end and not until():
            count = onboard.reading_count
            onboard.advance(onboard.bias * 0, 0.02)
            self.lab.n_samples += 20
            due = onboard.readings()[0] if onboard.reading_count != count else None
            lines = [x for x in self.module.advance(due) if not x.startswith(self.unheard)]
            command = self.sensor.advance(b"".join(x + b"\r\n" for x in lines), self.lab.time)
            if command and command[0] in self.to_lose:
                self.to_lose.remove(command[0])
            elif command:
                self.module.obey(command)

    def do(self, action, state="ready"):
        self.sensor.ask(action)
        self.run(60, lambda: self.sensor.state in (state, "failed") and not self.sensor.pending)
        return self

    def prepare(self):
        self.do(SensorAction.START).do(SensorAction.START_ZEROING, "zeroing")
        return self.do(SensorAction.STOP_ZEROING).do(SensorAction.CALIBRATE)

    @property
    def healthy(self):
        calibrated = self.lab.sensors.onboard.calibration_factor[0] > 1
        return calibrated and self.sensor.state == "ready" and not self.sensor.unreliable


def test_the_stand_in_has_the_silences_and_deafness_of_the_firmware():
    line, heard = Line(), []
    line.sensor.advance = lambda data, now: heard.extend((now, x) for x in data.split(b"\r\n")[:-1])
    line.run(1)
    assert {x[:3] for _, x in heard} == {b"~04", b"~05", b"|20", b"|40", b"|50"}
    heard.clear()
    line.module.obey(b">")
    line.module.obey(b"b")
    line.run(12)
    at = {text[:14]: time for time, text in reversed(heard)}
    assert at[b"#Light check c"] - at[b"#Light Check"] >= 3.05
    assert min(t for t, _ in heard if t > at[b"#Light check c"]) - at[b"#Light check c"] >= 2.95
    assert at[b"|21"] >= at[b"#Auto start co"] and line.lab.sensors.volts_per_tesla[0] == 2.7e9


def test_a_sensor_that_was_powered_on_earlier_is_started_and_each_command_goes_once():
    line = Line().prepare()
    assert line.healthy and not line.sensor.problem and line.module.received == b">`CiDE9"


@pytest.mark.parametrize("firmware", [TriaxialFirmware, TalkativeFirmware])
@pytest.mark.parametrize("lost", [b">", b"``", b"DD", b"EE", b"9"])
def test_a_command_that_was_lost_is_repeated(firmware, lost):
    line = Line(firmware)
    line.module.obey(b"b")
    line.module.forget_unsent()
    line.to_lose += lost
    assert line.prepare().healthy and not line.sensor.problem and not line.to_lose
    assert line.lab.sensors.volts_per_tesla[0] == 2.7e9


@pytest.mark.parametrize("busy_with", [b">", b"9"])
@pytest.mark.parametrize("seconds", [0.1, 3.6])
def test_connecting_while_it_is_deaf_neither_fails_it_nor_loses_the_gain(busy_with, seconds):
    line = Line(warm_up_s=2 if busy_with == b">" else 0)
    line.run(1)
    line.module.obey(b"a")
    line.module.obey(busy_with)
    line.sensor.advance = lambda *_: b""
    line.run(0.3 + seconds)
    line.connect()
    line.do(SensorAction.START)
    assert line.sensor.state == "ready" and line.lab.sensors.volts_per_tesla[0] == 2.7e9


def test_a_gain_asked_for_during_calibration_is_believed_only_once_the_sensor_has_it():
    line = Line().do(SensorAction.START)
    line.sensor.ask(SensorAction.CALIBRATE)
    line.run(3)
    line.sensor.set_gain(3.0)
    line.run(30, lambda: line.sensor.gain == 3)
    assert line.lab.sensors.volts_per_tesla[0] == 8.1e9 and line.sensor.gain == 3


def test_firmware_that_has_confirmed_before_is_never_taken_on_trust():
    line = Line().prepare()
    line.to_lose += b"b" * 100
    line.sensor.set_gain(3.0)
    line.run(2)
    assert line.sensor.unreliable == "gain not confirmed"
    line.run(10)
    assert line.sensor.gain == 1 and line.sensor.problem.startswith("does not carry out")


def test_firmware_that_confirms_nothing_is_taken_on_trust():
    line = Line()
    line.unheard = b"#Output", b"#Release", b"#Exit", b"|4"
    assert line.prepare().healthy and line.sensor.unconfirmed == {"gain", "field zeroing"}


def test_a_calibration_whose_result_was_lost_is_made_again():
    line = Line().do(SensorAction.START)
    line.unheard = (b"#Calib",)
    line.sensor.ask(SensorAction.CALIBRATE)
    line.run(30, lambda: line.module.received.endswith(b"99"))
    line.unheard = ()
    assert line.sensor.unreliable and line.do(SensorAction.CALIBRATE).healthy


@pytest.mark.parametrize(
    "fault",
    [
        "Laser Unlocked, needs reAuto",
        "Laser Not Locked",
        "Cell overheat detected, shutting down",
        "Laser overheat detected",
        "No modulation signal detected, check master",
    ],
)
def test_the_firmwares_own_words_are_passed_on_and_it_can_be_started_again(fault):
    line = Line().prepare()
    line.module.trip(fault)
    line.run(0.1)
    assert line.sensor.state == "failed" and f'reports "{fault}"' in line.sensor.problem
    line.run(2)
    assert line.do(SensorAction.START).sensor.unreliable and line.prepare().healthy


def test_a_failed_light_check_is_told_with_its_cause():
    line = Line()
    line.module.dark = True
    problem = line.do(SensorAction.START).sensor.problem
    assert '"No light detected on PD1", then "Auto start failed light check"' in problem


def test_a_fault_in_unknown_words_is_passed_on_without_failing_the_sensor():
    line = Line().prepare()
    line.sensor.advance(b"#EEPROM error 3\r\n", line.lab.time)
    assert line.sensor.remarks == ['reports "EEPROM error 3".'] and line.healthy


def test_a_lost_lock_is_noticed_although_the_only_lines_that_told_of_it_were_damaged():
    line = Line().prepare()
    line.unheard = b"#", b"|10", b"|30"
    line.module.trip("Laser Unlocked, needs reAuto")
    line.run(2)
    assert line.sensor.problem.startswith("has lost its laser")


COLD = b"|10\r\n|20\r\n|30\r\n"


@pytest.mark.parametrize("unplugged_at", [None, 5.0])
def test_warming_up_is_timed_from_the_connection_not_from_a_stale_clock(unplugged_at):
    sensor = Qzfm(RIG.sensors[0])
    if unplugged_at:
        sensor.connected(unplugged_at)
        sensor.fail("was cut off.")
    sensor.ask(SensorAction.START)
    sensor.connected(90_000.0)
    sent = b"".join(sensor.advance(COLD, 90_000.0 + second) for second in range(600))
    assert sensor.state == "warming" and sent == b">>>"
    sensor.advance(b"|11\r\n", 90_601.0)
    assert sensor.problem.startswith("has no temperature lock or laser lock after 600 s")


def test_a_sensor_that_talks_but_never_reports_its_locks_does_not_hold_the_others_up():
    sensor = Qzfm(RIG.sensors[0])
    sensor.connected(0.0)
    sensor.ask(SensorAction.START)
    sent = b"".join(sensor.advance(b"#Hello\r\n", float(second)) for second in range(602))
    assert sensor.state == "failed" and b">" not in sent
    assert sensor.problem.startswith("has no laser light after 600 s")
