"""The names of a DAQ's terminals and modules, compared as NI compares them."""

import json
import re


def terminal_key(terminal: str) -> str:
    """NI ignores letter case, a leading slash and leading zeros in a terminal's name."""
    return re.sub(r"(?<=/a[io])0+(?=\d)", "", terminal.casefold().lstrip("/"))


def module_of(terminal: str) -> str:
    return terminal.lstrip("/").split("/")[0]


def module_key(terminal: str) -> str:
    """The same for every terminal of one module, however it is spelt."""
    return module_of(terminal).casefold()


def module_entry_key(name: str) -> str:
    """The `module_key` that a name under `[daq.modules]` stands for. A terminal's matches none."""
    return name.strip().lstrip("/").casefold()


def module_table(terminal: str) -> str:
    """The heading in a rig file under which a terminal's module has its own settings."""
    name = module_of(terminal)
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", name)
    return f"[daq.modules.{name if bare else json.dumps(name, ensure_ascii=False)}]"
