"""What Windows does to a process at the end, done to a child of the tests."""

import contextlib
import ctypes
import os
import subprocess
import sys
from ctypes import wintypes
from pathlib import Path

CTRL_CLOSE_EVENT = 2
WM_QUERYENDSESSION, WM_ENDSESSION = 0x11, 0x16


@contextlib.contextmanager
def python(*arguments, **options):
    """The interpreter itself, and not the launcher that stands for it in a virtual environment."""
    env = dict(os.environ)
    if sys.executable != sys._base_executable:
        env["__PYVENV_LAUNCHER__"] = sys.executable
    command = [sys._base_executable, *map(str, arguments)]
    with subprocess.Popen(command, env=env, cwd=Path(__file__).parents[2], **options) as child:
        try:
            yield child
        finally:
            child.kill()


def close_terminal(child):
    """Windows runs `CtrlRoutine` in a new thread, and ends the process when that returns."""
    kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel32.CreateRemoteThread.restype = wintypes.HANDLE
    routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, ctypes.c_void_p)
    process, event = wintypes.HANDLE(int(child._handle)), ctypes.c_void_p(CTRL_CLOSE_EVENT)
    thread = kernel32.CreateRemoteThread(process, None, None, routine, event, 0, None)
    assert thread, ctypes.WinError(ctypes.get_last_error())
    kernel32.WaitForSingleObject(wintypes.HANDLE(thread), 120_000)
    kernel32.CloseHandle(wintypes.HANDLE(thread))
    child.kill()


def end_session(child, called_off=False):
    """Windows asks each window, tells it the outcome, and ends the process when it has answered."""
    user32 = ctypes.WinDLL("user32")
    user32.SendMessageW.argtypes = wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM
    windows = []

    @ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.HWND, wintypes.LPARAM)
    def collect(window, _):
        owner = wintypes.DWORD()
        user32.GetWindowThreadProcessId(wintypes.HWND(window), ctypes.byref(owner))
        if owner.value == child.pid:
            windows.append(window)
        return True

    user32.EnumWindows(collect, 0)
    assert all(user32.SendMessageW(window, WM_QUERYENDSESSION, 0, 0) for window in windows)
    for window in windows:
        user32.SendMessageW(window, WM_ENDSESSION, not called_off, 0)
    if not called_off:
        child.kill()
