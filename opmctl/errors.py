"""Errors meant for people. Each message names the cause and, where there is one, the mend."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class OpmctlError(Exception):
    """Base of every error that opmctl raises on purpose."""


class InputError(OpmctlError):
    """A file or an argument cannot be used."""


class DeviceError(OpmctlError):
    """Hardware, or its driver, failed or is missing."""


class DeviceLost(DeviceError):
    """The flow of samples has broken off, and may be started again."""


class CommandRefused(OpmctlError):
    """The daemon understood a command and will not carry it out."""


class BadArgument(CommandRefused):
    """A value that only a driver could know to be wrong."""


class DaemonTimeout(OpmctlError, TimeoutError):
    """Nothing was heard from the daemon in time."""


def suggest(given: str, known: Iterable[str]) -> str:
    """The mend for a name that is not one of `known`."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(given.casefold(), by_folded, n=1, cutoff=0.7)
    if close:
        return f'Did you mean "{by_folded[close[0]]}"?'
    names = list(by_folded.values())
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def need(module: str, extra: str) -> Any:
    """Import a package that only one of opmctl's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OpmctlError(
            f'This needs {module} ({error}). In opmctl\'s folder, run: pip install ".[{extra}]"'
        ) from None


def some_of(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"
