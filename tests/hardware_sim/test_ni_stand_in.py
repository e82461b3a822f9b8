"""The stand-in itself, through the `nidaqmx` package alone."""

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import TerminalConfiguration
from nidaqmx.stream_writers import AnalogMultiChannelWriter
from nidaqmx.system import Device, System

from hardware_sim.ni.library import installed
from tests.support.ni_mixes import EXAMPLE, GRADIENTS_ON_CDAQ2, SECOND, hardware, rewired


def write(task, volts):
    AnalogMultiChannelWriter(task.out_stream).write_one_sample(np.array([volts]))


@pytest.fixture
def chassis(tmp_path):
    devices = {"cDAQ1": EXAMPLE, "cDAQ2": SECOND, "Dev1": "PCIe-6363", "Dev2": "USB-6366"}
    chassis = hardware(rewired(tmp_path, GRADIENTS_ON_CDAQ2), devices)
    with installed(chassis):
        yield chassis


def test_an_error_has_nis_layout(chassis):
    with nidaqmx.Task() as task, pytest.raises(nidaqmx.DaqError) as caught:
        task.ai_channels.add_ai_voltage_chan("dev2/ai0", terminal_config=TerminalConfiguration.RSE)
    assert str(caught.value).split("\n")[1:] == [
        "Property: DAQmx_AI_TermCfg",
        "Requested Value: DAQmx_Val_RSE",
        "Possible Values: DAQmx_Val_Diff",
        "Channel Name: Dev2/ai0",
        "",
        "Task Name: _unnamedTask<0>",
        "",
        "Status Code: -200077",
    ]


@pytest.mark.parametrize(
    "other, tied, code",
    [("cDAQ2Mod2", False, -201426), ("Dev1", True, -201426), ("cDAQ2Mod2", True, -201444)],
)
def test_output_on_demand_cannot_span_devices(chassis, other, tied, code):
    for device in chassis.devices.values():
        device.sync_group = "lab" if tied else None
    with nidaqmx.Task() as task, pytest.raises(nidaqmx.DaqError) as caught:
        task.ao_channels.add_ao_voltage_chan("cDAQ1Mod3/ao0")
        task.ao_channels.add_ao_voltage_chan(f"{other}/ao0")
        task.start()
    assert caught.value.error_code == code


def test_a_reset_or_an_unplugging_touches_one_device(chassis):
    with nidaqmx.Task() as one, nidaqmx.Task() as two:
        one.ao_channels.add_ao_voltage_chan("cDAQ1Mod3/ao0")
        two.ao_channels.add_ao_voltage_chan("cDAQ2Mod3/ao0")
        write(one, 1.0)
        write(two, 2.0)
        Device("cDAQ2").reset_device()
        assert chassis.outputs == pytest.approx([1, 0, 0, 0, 0], abs=1e-3)
        with pytest.raises(nidaqmx.DaqError, match="-88709"):
            write(two, 2.0)
        chassis.devices["Dev2"].unplug()
        write(one, 3.0)
    assert chassis.outputs[0] == pytest.approx(3, abs=1e-3)
    assert {"Dev1", "Dev2"} & set(System.local().devices.device_names) == {"Dev1"}
