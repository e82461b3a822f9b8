"""The real drivers, on the stand-ins."""

from hardware_sim.ni.catalogue import coerced_rate
from hardware_sim.ni.chassis import Chassis
from opmctl.devices.simulated import build_lab
from opmctl.rig.wiring import inputs
from tests.support.rooms import scenario


def chassis_for(rig, scene=None, seed=1, modules=None, **options):
    """A chassis with the modules that `rig` names, wired as it says."""
    lab = build_lab(rig, scene or scenario(), seed, coerced_rate(rig.daq.rate_Hz))
    wired = [wire.terminal for wire in inputs(rig)]
    outputs = [coil.output for coil in rig.coils]
    usual = {t.split("/")[0]: "NI 9401" if "line" in t else "NI 9205" for t in wired}
    usual |= {terminal.split("/")[0]: "NI 9264" for terminal in outputs}
    return Chassis(lab, usual | (modules or {}), wired, outputs, **options)
