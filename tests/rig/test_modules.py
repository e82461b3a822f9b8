"""Settings for one module."""

import pytest

from opmctl.errors import InputError
from opmctl.rig.load import load_rig, rig_as_toml, with_helmet
from opmctl.rig.shipped import shipped
from opmctl.rig.wiring import inputs
from tests.support.ni_mixes import rewired, rig_file


@pytest.mark.parametrize("name", ["cDAQ1Mod1", "CDAQ1MOD1", '"/cdaq1mod1"'])
def test_a_modules_own_settings_win_there_alone_however_it_is_spelt(tmp_path, name):
    keys = 'Terminal_Mode = "NRSE"\nsensor_range_V = 1\ntrigger_range_V = 5'
    rig = rewired(tmp_path, append=f"[daq.modules.{name}]\n{keys}")
    assert [wire.range_volts for wire in inputs(rig)] == [5] * 13 + [1] * 8 + [5, 10]
    modes = [rig.daq.of(f"{module}/ai0").terminal_mode for module in ("/cDaq1Mod1", "cDAQ1Mod10")]
    assert modes == ["nrse", "rse"]
    (tmp_path / "copy.toml").write_text(rig_as_toml(rig), encoding="utf-8")
    assert load_rig(tmp_path / "copy.toml").model_dump() == rig.model_dump()


def test_a_rig_without_them_is_stored_as_it_always_was():
    assert "modules" not in rig_as_toml(load_rig("ni-example"))


def test_each_module_is_held_to_its_own_conversion_rate(tmp_path):
    faster = "[daq.modules.cDAQ1Mod2]\nmodule_limit_kS_per_s = 1600"
    assert rewired(tmp_path, {"rate_Hz = 1000": "rate_Hz = 25000"}, faster).daq.rate_Hz == 25000
    with pytest.raises(InputError, match=r"9 inputs of cDAQ1Mod1.*27777.*daq.modules.cDAQ1Mod1"):
        rewired(tmp_path, {"rate_Hz = 1000": "rate_Hz = 30000"}, faster)


@pytest.mark.parametrize(
    "table, expected",
    [
        ("cDAQ1Mdo2]\nsensor_range_V = 10", 'cDAQ1Mdo2: no channel.*mean "cDAQ1Mod2"'),
        ("cDAQ1]\nsensor_range_V = 10", "cDAQ1: no channel is on a module of that name"),
        ('"cDAQ1Mod2/ai0"]\nsensor_range_V = 10', 'no channel.*mean "cDAQ1Mod2"'),
        ("cDAQ1Mod2]", "cDAQ1Mod2: sets nothing"),
        ("cDAQ1Mod2]\nrange_V = 10", 'cDAQ1Mod2: unknown key "range_V".*sensor_range_V'),
        ('cDAQ1Mod2]\nterminal_mode = "diff"', "cDAQ1Mod2 > terminal_mode.*differential"),
        ("cDAQ1Mod2]\ntrigger_range_V = 5", "trigger_range_V: does nothing.*analogue trigger"),
        ("cDAQ1Mod2]\noutput_range_V = 5", "output_range_V: does nothing.*no coil"),
        ('cDAQ1Mod3]\nterminal_mode = "rse"', "terminal_mode: does nothing.*analogue input"),
        ("cDAQ1Mod5]\ntrigger_range_V = 5", "trigger_range_V: does nothing"),
        ("cDAQ1Mod4]\noutput_range_V = 5", '"dBx/dz" > limit_mA.*reaches 5 V.*output_range_V'),
        ("cDAQ1Mod1]\ntrigger_range_V = 1", '"TRIG1" > threshold_V.*trigger_range_V, 1'),
        (
            "cDAQ1Mod2]\nsensor_range_V = 1\n[daq.modules.cdaq1mod2]\nsensor_range_V = 5",
            'cdaq1mod2: is the same module as "cDAQ1Mod2"',
        ),
    ],
)
def test_a_mistake_is_named_with_its_place_and_mend(tmp_path, table, expected):
    with pytest.raises(InputError, match=expected):
        load_rig(rig_file(tmp_path, append=f"[daq.modules.{table}"))


def test_another_helmet_drops_the_settings_of_the_modules_that_it_replaces(tmp_path):
    tables = "".join(f"[daq.modules.cDAQ1Mod{n}]\nsensor_range_V = 10\n" for n in (1, 2))
    helmet = shipped("rig")["helmet50"].with_suffix(".tsv")
    assert list(with_helmet(rewired(tmp_path, append=tables), helmet).daq.modules) == ["cDAQ1Mod1"]
