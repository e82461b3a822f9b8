import re
from pathlib import Path

import pytest

from hardware_sim.ni.library import installed
from opmctl.commissioning.new_rig import draft_rig
from opmctl.devices.ni.daq import NiDaq
from opmctl.devices.ni.survey import find_modules
from opmctl.rig.load import load_rig
from tests.support.daemons import opmctl
from tests.support.hardware import chassis_for


@pytest.mark.parametrize("ports", [[], [rf"\\.\COM{n}" for n in range(3, 12)]])
def test_a_draft_from_the_devices_runs_on_them_and_drives_no_coil_until_filled_in(tmp_path, ports):
    path = tmp_path / "our lab.toml"
    with installed(chassis_for(load_rig("ni-example"))):
        text = draft_rig(find_modules(), ports, path)[path]
        path.write_text(text)
        rig = load_rig(path)
        assert rig.name == "our lab" and not rig.coils and "cDAQ1Mod3: NI 9263" in text
        assert [s.serial_port for s in rig.sensors if s.serial_port] == ports
        path.write_text(
            re.sub(r"(?m)^# (\[\[coils|(?!serial)\w+ =)", r"\1", text).replace("= ?", "= 2")
        )
        assert load_rig(path).coils[4].output == "cDAQ1Mod4/ao0"
        NiDaq(load_rig(path)).close()


def test_a_copy_of_a_shipped_rig_keeps_its_comments_and_table_and_overwrites_nothing(tmp_path):
    opmctl("init", "lab.toml", "--from", "helmet50", cwd=tmp_path)
    text = Path(tmp_path, "lab.toml").read_text()
    copy = load_rig(tmp_path / "lab.toml")
    assert copy.name == "lab" and copy.sensors == load_rig("helmet50").sensors and "# Scalp" in text
    assert (
        "exists already"
        in opmctl("init", "lab.toml", "--from", "cap2", cwd=tmp_path, ok=False).stderr
    )
    assert Path(tmp_path, "lab.toml").read_text() == text


def test_without_the_driver_it_offers_a_shipped_rig(tmp_path):
    assert re.search(
        "NI-DAQmx is missing.*--from ni-example", opmctl("init", cwd=tmp_path, ok=False).stderr
    )
