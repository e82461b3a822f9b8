import json
import subprocess
import sys

import pytest

from tests.support import windows

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows, or Wine")

# Says how things stand where the daemon would run.
PROBE = """
import ctypes, json, sys
from ctypes import wintypes
from opmctl.daemon import running
from tests.support.daemons import Daemon, Options, free_port, simulated_loop

def report(daemon):
    kernel32 = ctypes.WinDLL("kernel32")
    print(json.dumps({
        "execution_state": kernel32.SetThreadExecutionState(wintypes.DWORD(0x80000000)),
        "priority": kernel32.GetPriorityClass(wintypes.HANDLE(-1)),
        "switch_interval": sys.getswitchinterval(),
    }))
    daemon.stop()
    run_here(daemon)

ctypes.windll.kernel32.SetPriorityClass(wintypes.HANDLE(-1), 0x4000)  # as Task Scheduler does
ctypes.windll.kernel32.SetThreadExecutionState(wintypes.DWORD(0x80000000))
run_here, running.run_here = running.run_here, report
running.run_until_stopped(Daemon(simulated_loop()[0], Options(free_port())))
"""


@pytest.fixture(scope="module")
def state():
    with windows.python("-c", PROBE, stdout=subprocess.PIPE) as child:
        return json.loads(child.communicate()[0])


def test_the_pc_is_kept_awake(state):
    assert state["execution_state"] & 0x8000_0001 == 0x8000_0001  # continuous, system required


def test_the_daemon_rises_above_normal_priority(state):
    assert state["priority"] == 0x8000


def test_the_switch_interval_survives_being_cut_to_whole_milliseconds(state):
    assert int(state["switch_interval"] * 1000) == 1
