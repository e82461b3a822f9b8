"""Unlike modules side by side, inputs on several devices, and what NI says when it refuses."""

import numpy as np
import pytest

from hardware_sim.ni.library import installed
from opmctl.errors import DeviceError
from tests.support.hardware import drivers, stepper
from tests.support.ni_mixes import EXAMPLE, SECOND, WITH_9220, hardware, opened, rewired

DIFFERENTIAL = '[daq.modules.cdaq1mod2]\nterminal_mode = "differential"\n'


def test_a_9220_runs_beside_a_9205_each_in_its_own_mode_and_range(tmp_path):
    rig = rewired(tmp_path, append=f"{DIFFERENTIAL}[daq.modules.cDAQ1Mod1]\nsensor_range_V = 1")
    with opened(rig, hardware(rig, {"cDAQ1": WITH_9220})) as daq:
        daq.start()
        assert daq.read()[1].shape == (23, 5)
        assert daq.input_ranges == [10.0] * 13 + [1.0] * 8 + [10.0, 5.0]


def test_each_output_keeps_to_the_range_of_its_module(tmp_path):
    moves = {"cDAQ1Mod4": "Dev1", "14.25": "7", "limit_mA = 5.7": "limit_mA = 3"}
    rig = rewired(tmp_path, moves, "[daq.modules.Dev1]\noutput_range_V = 5")
    chassis = hardware(rig, {"cDAQ1": EXAMPLE, "Dev1": "PCIe-6363"})
    with opened(rig, chassis) as daq:
        daq.start()
        daq.write(np.array([9, 0, 0, -5.000001, 1.6e-4]))
    assert chassis.outputs[0] == pytest.approx(9, abs=1e-3)
    assert chassis.outputs[3:].tolist() == [-5, 5 / 2**15]


@pytest.mark.parametrize(
    "moves, expected",
    [
        (
            {},
            "Property: DAQmx_AI_TermCfg. Requested Value: DAQmx_Val_RSE. Possible Values: "
            r"DAQmx_Val_Diff. Channel Name: cDAQ1Mod2/ai0.* "
            r"terminal_mode under \[daq.modules.cDAQ1Mod2\]",
        ),
        (
            {"sensor_range_V = 5": "sensor_range_V = 20"},
            r"Requested Value: 20.0. Possible Values: -10.0 to 10.0.* sensor_range_V .*cDAQ1Mod2\]",
        ),
        (
            {
                "output_range_V = 10": "output_range_V = 12",
                "[sensor_defaults]": f"{DIFFERENTIAL}[sensor_defaults]",
            },
            r'coil "Bx".*DAQmx_AO_Max.* output_range_V under \[daq.modules.cDAQ1Mod3\]',
        ),
    ],
    ids=["mode", "input range", "output range"],
)
def test_a_refusal_is_passed_on_whole_with_the_key_that_mends_it(tmp_path, moves, expected):
    rig = rewired(tmp_path, moves)
    with (
        pytest.raises(DeviceError, match=expected),
        opened(rig, hardware(rig, {"cDAQ1": WITH_9220})),
    ):
        pytest.fail("NI took it")


def test_a_module_that_works_in_current_is_not_blamed_on_the_cables(tmp_path):
    rig = rewired(tmp_path)
    chassis = hardware(rig, {"cDAQ1": ("cDAQ-9189", "NI 9205", "NI 9203")})
    with pytest.raises(DeviceError, match=r'"S01-Z".*works in volts\.$'), opened(rig, chassis):
        pytest.fail("NI took it")


def test_an_alarm_carries_the_whole_message_and_the_log_says_what_still_hinders(tmp_path, caplog):
    rig = rewired(tmp_path)
    chassis = hardware(rig, {"cDAQ1": EXAMPLE})
    with installed(chassis), drivers(rig, chassis, serial=False) as devices:
        run = stepper(rig, chassis, devices)
        chassis.unplug()
        run.step()
        assert "cannot be accessed. Device Specified: cDAQ1." in run.alarms["daq"]
        chassis.plug_in()
        chassis.holders["cDAQ1Mod1"] = "LabVIEW"
        run.until(lambda: run.lab.time > 1)
    assert caplog.text.count("Close the program") == 1


@pytest.mark.parametrize(
    "moves, names",
    [
        ({"cDAQ1Mod2": "cDAQ2Mod1"}, "Devices: cDAQ2, cDAQ1"),
        ({"cDAQ1Mod2": "Dev1"}, "Devices: Dev1, cDAQ1"),
        ({"cDAQ1Mod2": "Dev2"}, "Devices: Dev2, cDAQ1"),
        ({"cDAQ1Mod5": "Dev1"}, "Source Device: cDAQ1. Destination Device: Dev1"),
    ],
)
def test_inputs_that_cannot_share_a_clock_are_named(tmp_path, moves, names):
    rig = rewired(tmp_path, moves)
    devices = {"cDAQ1": EXAMPLE, "cDAQ2": SECOND, "Dev1": "PCIe-6363", "Dev2": "USB-6363"}
    with (
        pytest.raises(DeviceError, match=f"{names}.*cannot share a sample clock"),
        opened(rig, hardware(rig, devices)) as daq,
    ):
        daq.start()


def test_chassis_that_ni_synchronises_run_as_one_task(tmp_path):
    rig = rewired(tmp_path, {"cDAQ1Mod1": "cDAQ2Mod1"})
    chassis = hardware(rig, {"cDAQ1": EXAMPLE, "cDAQ2": SECOND})
    chassis.sync_group = chassis.devices["cDAQ2"].sync_group = "network"
    with opened(rig, chassis) as daq:
        daq.start()
        assert daq.read()[1].shape == (23, 5)
        assert chassis.holders["cDAQ1Mod2"] is chassis.devices["cDAQ2"].holders["cDAQ2Mod1"]
