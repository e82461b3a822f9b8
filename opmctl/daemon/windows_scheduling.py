"""What a real-time loop has to ask of Windows."""

import contextlib
import ctypes
import logging
import sys
from collections.abc import Iterator
from ctypes import wintypes

assert sys.platform == "win32"

log = logging.getLogger(__name__)

_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x8000_0000, 0x1
_ABOVE_NORMAL, _HIGH, _REALTIME = 0x8000, 0x80, 0x100
_PROCESS_POWER_THROTTLING = 4
_THROTTLE_SPEED, _IGNORE_TIMER_RESOLUTION = 0x1, 0x4
_THIS_PROCESS = wintypes.HANDLE(-1)

_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel32.SetThreadExecutionState.argtypes = (wintypes.DWORD,)
_winmm = ctypes.WinDLL("winmm")


@contextlib.contextmanager
def kept_awake() -> Iterator[None]:
    """The display may still turn off, and the operator may still choose to sleep."""
    if not _kernel32.SetThreadExecutionState(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED):
        log.warning("Cannot keep the PC awake. Turn sleep off in its power settings.")
    try:
        yield
    finally:
        _kernel32.SetThreadExecutionState(_ES_CONTINUOUS)


@contextlib.contextmanager
def millisecond_timers() -> Iterator[None]:
    """Otherwise a wait, such as that for the interpreter, can be rounded up to 15.6 ms."""
    # Windows 11 slows a process that has no visible window, and ignores what it asks of the
    # timer. Older versions refuse the flags for which they have no need.
    if set_information := getattr(_kernel32, "SetProcessInformation", None):
        for flags in (_THROTTLE_SPEED, _THROTTLE_SPEED | _IGNORE_TIMER_RESOLUTION):
            off = (wintypes.ULONG * 3)(1, flags, 0)  # version, which flags, their state
            set_information(_THIS_PROCESS, _PROCESS_POWER_THROTTLING, off, ctypes.sizeof(off))
    _winmm.timeBeginPeriod(1)
    try:
        yield
    finally:
        _winmm.timeEndPeriod(1)


def raise_priority() -> None:
    """Above the console's. Task Scheduler starts a task below it."""
    if _kernel32.GetPriorityClass(_THIS_PROCESS) in (_HIGH, _REALTIME):
        return
    if not _kernel32.SetPriorityClass(_THIS_PROCESS, _ABOVE_NORMAL):
        cause = ctypes.FormatError(ctypes.get_last_error())
        log.warning("Cannot raise the daemon's priority: %s", cause)
