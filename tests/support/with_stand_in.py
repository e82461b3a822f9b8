"""Runs opmctl on NI's stand-in: `python -m tests.support.with_stand_in RIG OUTPUTS ARGUMENT...`."""

import sys
from pathlib import Path

from hardware_sim.ni.library import installed
from opmctl.cli.main import main
from opmctl.rig.load import load_rig
from tests.support.hardware import chassis_for

rig, outputs, *sys.argv[1:] = sys.argv[1:]
chassis = chassis_for(load_rig(rig), paced=True, outputs_file=Path(outputs))
with installed(chassis):
    main()
