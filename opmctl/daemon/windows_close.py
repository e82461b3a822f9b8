"""Stopping in good order when Windows closes the terminal, logs off or shuts down.

A Python signal handler gets no time for these: the process is ended as soon as the notice has been
answered, or after about 5 s. So the notice is left unanswered while the process ends by itself.
"""

import ctypes
import logging
import sys
import threading
import time
from collections.abc import Callable
from ctypes import wintypes

assert sys.platform == "win32"

log = logging.getLogger(__name__)

_LONGEST_DELAY_S = 60.0  # where Windows would wait for longer
_CTRL_CLOSE_EVENT, _CTRL_LOGOFF_EVENT, _CTRL_SHUTDOWN_EVENT = 2, 5, 6
_WM_CLOSE, _WM_QUERYENDSESSION, _WM_ENDSESSION = 0x10, 0x11, 0x16
_FIRST_TO_SHUT_DOWN = 0x3FF

_MESSAGE = wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM
_ConsoleHandler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
_WindowProcedure = ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)

_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel32.GetModuleHandleW.restype = wintypes.HMODULE
_user32 = ctypes.WinDLL("user32", use_last_error=True)
_user32.DefWindowProcW.argtypes, _user32.DefWindowProcW.restype = _MESSAGE, wintypes.LPARAM
_user32.CreateWindowExW.restype = wintypes.HWND

_callbacks: list[object] = []  # which Windows may call for as long as the process lives


class _WindowClass(ctypes.Structure):
    _fields_ = (
        ("style", wintypes.UINT),
        ("lpfnWndProc", _WindowProcedure),
        ("cbClsExtra", ctypes.c_int),
        ("cbWndExtra", ctypes.c_int),
        ("hInstance", wintypes.HINSTANCE),
        ("hIcon", wintypes.HICON),
        ("hCursor", wintypes.HANDLE),
        ("hbrBackground", wintypes.HBRUSH),
        ("lpszMenuName", wintypes.LPCWSTR),
        ("lpszClassName", wintypes.LPCWSTR),
    )


def stop_on_close(stop: Callable[[], object]) -> None:
    """From now on. `stop` is called from another thread, and must lead to the process's exit."""

    def stop_and_delay() -> None:
        stop()
        time.sleep(_LONGEST_DELAY_S)

    _watch_console(stop_and_delay)
    ready = threading.Event()
    threading.Thread(target=_watch_session, args=(stop_and_delay, ready), daemon=True).start()
    ready.wait(5)
    # Before the launcher that started this process, whose end would be the end of this one too.
    _kernel32.SetProcessShutdownParameters(_FIRST_TO_SHUT_DOWN, 0)


def _watch_console(stop_and_delay: Callable[[], None]) -> None:
    session = wintypes.DWORD()
    _kernel32.ProcessIdToSessionId(_kernel32.GetCurrentProcessId(), ctypes.byref(session))
    is_service = session.value == 0

    def handle(event: int) -> bool:
        if event == _CTRL_LOGOFF_EVENT and is_service:
            return True  # a service is told whenever anyone logs off, and goes on
        if event in (_CTRL_CLOSE_EVENT, _CTRL_LOGOFF_EVENT, _CTRL_SHUTDOWN_EVENT):
            stop_and_delay()
        return False  # Ctrl-C and Ctrl-Break go on to Python's signal handlers

    _callbacks.append(handler := _ConsoleHandler(handle))
    if not _kernel32.SetConsoleCtrlHandler(handler, True):
        _warn("Closing the terminal")


def _watch_session(stop_and_delay: Callable[[], None], ready: threading.Event) -> None:
    """Through a hidden window. Python loads user32.dll, and Windows does not call the console
    handler of such a process for a log-off or a shutdown."""

    def handle(window: int, message: int, wparam: int, lparam: int) -> int:
        if message == _WM_QUERYENDSESSION:
            return True  # the operator, or another program, may yet call it off
        if message == _WM_CLOSE or (message == _WM_ENDSESSION and wparam):
            # A process that gives a reason may take longer than 5 s.
            _user32.ShutdownBlockReasonCreate(wintypes.HWND(window), "Ramping the coils down")
            stop_and_delay()
            return 0
        return _user32.DefWindowProcW(window, message, wparam, lparam)

    _callbacks.append(procedure := _WindowProcedure(handle))
    name, module = f"opmctl-{len(_callbacks)}", wintypes.HMODULE(_kernel32.GetModuleHandleW(None))
    kind = _WindowClass(lpfnWndProc=procedure, hInstance=module, lpszClassName=name)
    created = _user32.RegisterClassW(ctypes.byref(kind)) and _user32.CreateWindowExW(
        0, name, "opmctl", 0, 0, 0, 0, 0, None, None, module, None
    )
    if not created:
        _warn("Logging off or shutting down")
    ready.set()
    message = wintypes.MSG()
    while created and _user32.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
        _user32.DispatchMessageW(ctypes.byref(message))


def _warn(what: str) -> None:
    cause = ctypes.FormatError(ctypes.get_last_error())
    log.warning('%s will leave the coils on: %s Use "opmctl stop" first.', what, cause)
