"""Starts Qt and the window."""

import importlib
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QSettings, QTimer
from PySide6.QtWidgets import QApplication
from threadpoolctl import threadpool_limits

from opmctl.console import theme
from opmctl.console.link import Link
from opmctl.console.window import Window
from opmctl.errors import InputError
from opmctl.stream.client import Client


def run_console(
    connect: Callable[[float], Client],
    where: str,
    screenshot: Path | None,
    after: float,
    key: Path | None = None,
) -> None:
    app = QApplication(sys.argv[:1])
    theme.apply(app)
    settings = QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "opmctl", "console")
    window = Window(Link(connect), where, settings, key)
    window.show()
    # Loaded aside, so that the first traces need not wait a second for their filters.
    preload = threading.Thread(target=importlib.import_module, args=["scipy.signal"])
    window.traces.can_filter = lambda: bool(preload.ident) and not preload.is_alive()
    QTimer.singleShot(300, preload.start)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: QTimer.singleShot(0, window.close))
    if screenshot:
        # It leaves without closing the window, so that the operator's layout is not overwritten.
        QTimer.singleShot(
            round(after * 1000), lambda: app.exit(not window.grab().save(str(screenshot)))
        )
    with threadpool_limits(1):
        failed = app.exec()
    window.hide()
    window.disconnect_all()
    if failed and screenshot:
        raise InputError(f"Cannot write {screenshot}. Name a .png file in a folder that exists.")
