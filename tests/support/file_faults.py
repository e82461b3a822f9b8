"""Files that another program has open, or that refuse a write."""

import contextlib
import errno
import io
import os
import sys
import threading
from pathlib import Path

import pytest


def refusal(path):
    return PermissionError(errno.EACCES, "Access is denied", str(path))


@contextlib.contextmanager
def held_open(*paths, shut_out_writers=False):
    """As by a reader; or, if writers are shut out, as by a spreadsheet.

    On Windows they really are held. Elsewhere, what Windows would refuse is refused.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            import _winapi

            share = 1 if shut_out_writers else 3  # reading; reading and writing
            for path in paths:
                handle = _winapi.CreateFile(
                    str(path), _winapi.GENERIC_READ, share, 0, _winapi.OPEN_EXISTING, 0, 0
                )
                stack.callback(_winapi.CloseHandle, handle)
        else:
            patch = stack.enter_context(pytest.MonkeyPatch.context())
            replace, open_path = os.replace, Path.open

            def replacing(source, target):
                if {Path(source), Path(target)} & set(paths):
                    raise refusal(target)
                replace(source, target)

            def opening(path, mode="r", *arguments, **options):
                if shut_out_writers and path in paths and set(mode) & set("wax+"):
                    raise refusal(path)
                return open_path(path, mode, *arguments, **options)

            patch.setattr(os, "replace", replacing)
            patch.setattr(Path, "open", opening)
        yield


class FaultyFile:
    """Stands between opmctl and the files whose names have this ending, from their opening."""

    def __init__(self, monkeypatch, ending):
        self.room = None  # the bytes that it takes before it refuses, if there is a limit
        self.refused = threading.Event()
        self.written = threading.Event()
        self.answering = threading.Event()
        self.answering.set()
        fault, open_path = self, Path.open

        class File(io.FileIO):
            def write(self, data):
                assert fault.answering.wait(60)
                if fault.room == 0:
                    fault.refused.set()
                    raise refusal(self.name)
                count = super().write(data[: fault.room])
                if fault.room is not None:
                    fault.room -= count
                fault.written.set()
                return count

        def opening(path, mode="r", *arguments, **options):
            if path.name.endswith(ending) and options.get("buffering") == 0:
                return File(path, mode)
            return open_path(path, mode, *arguments, **options)

        monkeypatch.setattr(Path, "open", opening)


def deny_creating_in(monkeypatch, folder):
    """As an ACL does, which `os.access` does not see. Returns the list of attempts."""
    attempts = []

    def denying(function):
        def denied(path, *arguments, **options):
            if folder in Path(path).parents:
                attempts.append(path)
                assert len(attempts) < 100, "it would go on trying for hours"
                raise refusal(path)
            return function(path, *arguments, **options)

        return denied

    monkeypatch.setattr(os, "mkdir", denying(os.mkdir))
    monkeypatch.setattr(os, "open", denying(os.open))
    return attempts
