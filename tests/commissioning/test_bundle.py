import json
import zipfile

import pytest

from hardware_sim.ni.library import installed
from opmctl import Client
from opmctl.loop.assemble import live_loop
from opmctl.rig.load import load_rig, rig_as_toml
from tests.support.daemons import opmctl, serving, status_when
from tests.support.hardware import chassis_for, rack_on

pytestmark = pytest.mark.slow

NAME = "Wilhelmina"


def test_a_bundle_has_what_a_report_needs_and_nothing_of_the_participant(tmp_path, port):
    rig, data = load_rig("ni-example"), tmp_path / f"{NAME}'s scans"
    chassis = chassis_for(rig, paced=True)
    with (
        installed(chassis),
        rack_on(chassis, rig, tmp_path, warm_up_s=0) as (_, rig),
        live_loop(rig) as loop,
        serving(loop, port, data_folder=data),
        Client(port) as client,
    ):
        client.record_start(participant=NAME)
        client.mark(f"{NAME} sneezed")
        status_when(client, lambda status: status["sensors"]["S01"] == "ready")
        chassis.unplug()
        status_when(client, lambda status: "daq" in status["alarms"])
        chassis.plug_in()
    described = rig.model_copy(update={"description": f"{NAME}'s helmet"})
    (tmp_path / "rig.toml").write_text(f"# For {NAME}\n{rig_as_toml(described)}", "utf-8")

    doctor = ["doctor", "--rig", "rig.toml", "--data-dir", data, "--bundle", "report.zip"]
    opmctl(*doctor, cwd=tmp_path, ok=False)  # as there is no NI driver in that process
    with zipfile.ZipFile(tmp_path / "report.zip") as bundle:
        files = {name: bundle.read(name).decode() for name in bundle.namelist()}
        assert load_rig(bundle.extract("rig.toml", tmp_path / "out")).sensors == rig.sensors
    assert not any(NAME in name + text for name, text in files.items())
    assert "|31" in files["serial-00000001.jsonl"]
    assert "NI error" in files["errors-00000001.jsonl"]
    assert "nidaqmx" in json.loads(files["versions.json"])["packages"]
    assert {"driver", "disk"} <= {f["check"] for f in json.loads(files["findings.json"])}

    before = (tmp_path / "report.zip").read_bytes()
    assert "exists already" in opmctl(*doctor, cwd=tmp_path, ok=False).stderr
    assert (tmp_path / "report.zip").read_bytes() == before
