"""Over any commands, faults and restarts, the status agrees with the true field."""

import copy
import functools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import event, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from hardware_sim import truth
from opmctl import CommandRefused
from opmctl.daemon.monitor import Monitor
from opmctl.devices.daq import daq_devices
from opmctl.devices.simulated import SimulatedDaq, SimulatedSensors
from opmctl.devices.simulated_lab import build_lab
from opmctl.errors import DeviceLost
from opmctl.loop.loop import Loop
from opmctl.messages import commands
from opmctl.messages.states import NULLED, RESTING, TRACKING
from opmctl.nulling.calibration import Calibration
from tests.support.hardware import assert_within_limits, small_rig
from tests.support.rooms import changed, scenario

pytestmark = pytest.mark.slow

RIG = changed(small_rig(), "nulling", reading_lag_s=0.2)
RIG = RIG.model_copy(update={"sensors": RIG.sensors[2:], "triggers": []})
WORKING_RANGE_NT = 1.5
SEEN_S = 0.05  # from a change of the field to a status that has it

COMMANDS = {
    "start": commands.Null(action="start"),
    "hold": commands.Null(action="hold"),
    "track": commands.Null(action="track"),
    "recover": commands.Null(action="recover"),
    "off": commands.Null(action="off"),
    "zero": commands.Zero(),
    "sensors_start": commands.StartSensors(),
    "currents": commands.SetCurrents(coil_mA={coil.name: 0.0 for coil in RIG.coils}),
    "pid": commands.SetPid(ki_per_s=15.0),
    "gain": commands.SetGain(gain=0.33),
    "confirm": commands.Confirm(),
    "playback": commands.Play(paused=True),
}
MISTAKES = [
    commands.SetCurrents(coil_mA={"By": 1.0, "Bx": 99.0}),
    commands.SetCurrents(coil_mA={"By": 1.0, "Bq": 1.0}),
    commands.SetGain(gain=2.0),
    commands.SetGain(gain=3.0, sensors=["R1", "R9"]),
    commands.ApplyMap(change_mA={}, references_nT={}, run="", sample=0),
]


class FaultyDaq(SimulatedDaq):
    def __init__(self, lab):
        super().__init__(RIG, lab, paced=False)
        self.lost = self.reset = False
        self.amplifier, self.flat_rows, self.volts, self.runs = 1.0, [], np.zeros(5), [[]]

    def start(self):
        self._require_there()
        was_reset, self.reset = self.reset, False
        return was_reset

    def read(self):
        self._require_there()
        first, volts = super().read()
        volts[self.flat_rows] = 0.01
        return first, volts

    def write(self, volts):
        self._require_there()
        self.volts = volts
        self.runs[-1].append(volts)
        self.drive()

    def drive(self):
        super().write(self.volts * self.amplifier)

    def _require_there(self):
        if self.lost:
            raise DeviceLost("The cable is out.")


class Note(SimpleNamespace):
    """The note of the last currents, without its file."""

    problem = None

    def note(self, volts, nulled):
        self.volts, self.nulled = volts, nulled

    def note_zeroed(self, which):
        self.note(np.where(which, 0.0, self.volts), False)


def start_daemon(daq, note, calibration):
    devices = daq_devices(RIG, daq, SimulatedSensors(RIG, daq._lab))
    for index, sensor in enumerate(RIG.sensors):  # as the real driver does when it connects
        devices.sensors.set_gain(sensor.gain, [index])
    loop = Loop(devices, calibration, memory=note, sleep=lambda s: daq._lab.sample(round(1000 * s)))
    loop.start()
    return loop


def new_room():
    lab = build_lab(RIG, scenario(sensors={"reading_lag_s": 0.2}), 1)
    return FaultyDaq(lab), Note(volts=np.zeros(5), nulled=False), None


@functools.cache
def nulled_room():
    daq, note, _ = new_room()
    loop = start_daemon(daq, note, None)
    loop.controller.start()
    while loop.step().nulling.state not in RESTING:
        pass
    loop.step()
    daq.runs = [[]]
    return daq, note, loop.controller.calibration


class Lab(RuleBasedStateMachine):
    daq = None

    @initialize(opening=st.sampled_from(["track", "hold", "zero", "start", "off"]))
    def begin(self, opening):
        nulled = opening not in ("start", "off")
        self.daq, self.note, self.stored = copy.deepcopy(nulled_room()) if nulled else new_room()
        self.lab = self.daq._lab
        self.may_claim = nulled  # nulling has been asked for since the coils were last taken over
        self.wrong_matrix = None
        self.restart(reversed_lead=False)
        self.command(opening, then=opening == "track")

    @rule(name=st.sampled_from([*COMMANDS, "track", "zero", "start"]), then=st.sampled_from([0, 1]))
    def command(self, name, then):
        foretold = self.monitor.status().refused.get(name)
        assert self._refusal_of(COMMANDS[name]) == foretold
        event(f"{name} {'refused' if foretold else 'accepted'}")
        if not foretold and name in ("start", "off", "currents"):
            self.may_claim = name == "start"
        self._settle() if then else self._run(0.05)

    @rule(command=st.sampled_from(MISTAKES))
    def mistake(self, command):
        assert self._refusal_of(command)

    @rule(bad=st.booleans())
    def mark_a_reference(self, bad):
        assert not self._refusal_of(commands.SetBad(channels=["R1-Y", "R1-Z"], bad=bad))
        self._after_change()

    @rule(nanotesla=st.sampled_from([0, 0, 0.3, 2.5, -8]), axis=st.integers(0, 2))
    def change_the_room(self, nanotesla, axis):
        self.lab.room.disturbance[:3] = np.eye(3)[axis] * nanotesla * 1e-9
        self.lab._chunk = range(0)  # or the sensors would feel it only when the next is worked out
        self._after_change()

    @rule(on=st.booleans())
    def switch_the_amplifier(self, on):
        self.daq.amplifier = float(on)
        self.daq.drive()
        self._after_change()

    @rule(rows=st.sampled_from([[], [], [1, 2], [3, 4]]))
    def kill_references(self, rows):
        self.daq.flat_rows = rows
        self._after_change(unseen_s=0.25)

    @rule(watchdog=st.booleans(), name=st.sampled_from(list(COMMANDS)))
    def lose_the_daq_for_a_while(self, watchdog, name):
        self.daq.lost = True
        self._run(0.3)
        assert not self.monitor.status().nulled
        if watchdog:
            self.daq.volts, self.daq.reset = np.zeros(5), True
            self.daq.runs.append([])
            self.daq.drive()
        self.command(name, then=0)
        self.daq.lost = False
        self._after_change()

    @rule(reversed_lead=st.booleans())
    def restart(self, reversed_lead):
        calibration = self.stored
        if reversed_lead and calibration:
            matrix = calibration.matrix * [1, -1, 1, 1, 1]
            calibration = self.wrong_matrix = Calibration.of(RIG, matrix, 0.2)
        self.loop = start_daemon(self.daq, self.note, calibration)
        self.monitor = Monitor(self.loop)
        self._after_change()

    @rule()
    def wait(self):
        self._settle()
        self._run(1.3)
        status = self.monitor.status()
        healthy = not self.daq.flat_rows and "references" not in status.alarms
        if status.state in NULLED and healthy and self._true_nT() < 0.6:
            assert status.nulled

    def teardown(self):
        for run in filter(None, self.daq.runs if self.daq else ()):
            assert_within_limits(RIG, np.array(run))

    def _refusal_of(self, command):
        before = self._everything()
        try:
            self.monitor.observe(self.loop.carry_out(command))
        except CommandRefused as refusal:
            assert self._everything() == before
            return str(refusal)
        return None

    def _everything(self):
        controller = self.loop.controller
        self.monitor.observe(self.loop._tick(None))
        inside = (
            repr(controller._plan),
            controller._runner.procedure,
            controller._runner.wanted.tolist(),
        )
        return self.monitor.status(), self.loop.devices.sensors.gains, inside

    def _true_nT(self):
        return np.linalg.norm(truth.true_field(self.lab, np.zeros((1, 3)))) * 1e9

    def _after_change(self, unseen_s=SEEN_S):
        self._run(unseen_s, check=False)
        self._run(0.1)

    def _settle(self):
        end = self.lab.time + 60
        self._run(0.05)
        while self.loop.controller.state not in RESTING:
            assert self.lab.time < end
            self._run(0.1)

    def _run(self, seconds, check=True):
        end = self.lab.time + seconds
        while self.lab.time < end:
            tick = self.monitor.observe(self.loop.step())
            for measured in (e for e in tick.events if e.kind == "calibration" and e.measured):
                self.stored = Calibration(**measured.calibration)
            assert self.may_claim or tick.nulling.state not in NULLED
            if tick.nulling.state in TRACKING:
                assert self.loop.controller.calibration not in (None, self.wrong_matrix)
            if check and tick.nulling.nulled and self.lab.n_samples % 50 == 0:
                assert self._true_nT() < WORKING_RANGE_NT
        event(f"in {tick.nulling.state}{', nulled' * tick.nulling.nulled}")


TestLab = Lab.TestCase
TestLab.settings = settings(max_examples=25, stateful_step_count=20)
