"""Whether Qt can start here. Qt itself would abort the process, so this looks first."""

import ctypes
import os
import re
import sys
from pathlib import Path

_PACKAGES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libdbus-1.so.3": "libdbus-1-3",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
}


def has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def why_no_window() -> str | None:
    platform = os.environ.get("QT_QPA_PLATFORM", "")
    if not platform and not has_display():
        return "There is no display."
    try:
        from PySide6 import QtWidgets

        wayland = not platform and os.environ.get("WAYLAND_DISPLAY")
        if sys.platform == "linux" and platform in ("", "xcb") and not wayland:
            ctypes.CDLL(str(Path(QtWidgets.__file__).parent / "Qt/plugins/platforms/libqxcb.so"))
            if not _x_server_answers():
                return f"The display {os.environ.get('DISPLAY')} does not answer."
    except (ImportError, OSError) as error:
        return explain(str(error))
    return None


def explain(error: str) -> str:
    if not (missing := re.search(r"(lib[\w+.-]+?)\.so\.(\d+): cannot open", error)):
        return f"Qt cannot start: {error}."
    library = f"{missing[1]}.so.{missing[2]}"
    package = _PACKAGES.get(library, f"{missing[1]}{missing[2]}".lower())
    return f"Qt needs the system library {library}. On Debian or Ubuntu: apt install {package}."


def _x_server_answers() -> bool:
    xcb = ctypes.CDLL("libxcb.so.1")
    xcb.xcb_connect.restype = ctypes.c_void_p
    connection = ctypes.c_void_p(xcb.xcb_connect(None, None))
    failed = xcb.xcb_connection_has_error(connection)
    xcb.xcb_disconnect(connection)
    return not failed
