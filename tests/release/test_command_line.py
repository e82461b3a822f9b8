"""The commands, their flags and their `--json` keys."""

import re
import shutil
from importlib import import_module
from pathlib import PurePath
from typing import Literal, get_args, get_origin, get_type_hints

import pytest
import typer

from tests.release.snapshot import RIG, SCENARIO, STORED, assert_kept, shape
from tests.support.daemons import opmctl, opmctl_json


def parts(annotation):
    yield annotation
    for argument in get_args(annotation):
        yield from parts(argument)


def takes(annotation):
    """From the annotation, as what Typer makes of one differs between its versions."""
    found = list(parts(annotation))
    if bool in found:
        return "nothing"
    many = list in map(get_origin, found)
    if int in found or float in found:
        info = next((p for p in found if isinstance(p, typer.models.ParameterInfo)), typer.Option())
        kind = "number" if float in found else "integer"
        return {"kind": kind, "many": many, "<least>": info.min, "<most>": info.max}
    choices = [choice for p in found if get_origin(p) is Literal for choice in get_args(p)]
    return {"kind": "text", "many": many, "<choices>": choices or None}


def described(command, parameter):
    found = {"takes": takes(get_type_hints(command.callback, include_extras=True)[parameter.name])}
    if not parameter.required:
        default = parameter.default
        found["default"] = default.as_posix() if isinstance(default, PurePath) else default
    return found


def commands(command, words="opmctl"):
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    named = {f"argument {n}": parameter for n, parameter in enumerate(arguments, start=1)}
    named |= {flag: p for p in command.params if p not in arguments for flag in p.opts}
    required = [name for name, parameter in named.items() if parameter.required]
    found = {name: described(command, parameter) for name, parameter in named.items()}
    yield words, {"<required>": required, **found}
    if hasattr(command, "list_commands"):
        context = typer.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{words} {name}")


def test_every_command_keeps_its_flags_arguments_and_defaults():
    app = import_module("opmctl.cli.main").app
    assert_kept("commands", dict(commands(typer.main.get_command(app))))


def test_the_version_is_one_line():
    assert re.fullmatch(r"opmctl \d+\.\d+\S*\n", opmctl("--version").stdout)


# The keys of status, inspect, simulate and fieldmap are pinned where their inputs are at hand.
JSON = {
    "doctor": ["doctor", "--rig", RIG, "--sim", SCENARIO],
    "tune": ["tune", "--rig", RIG, "--sim", SCENARIO],
    "coils-design": ["coils", "design", "--turns", 4],
    "report": ["report", "killed"],
    "replay": ["replay", "closed", "--speed", "max", "--out", "again"],
    "replay-closed-loop": ["replay", "closed", "--closed-loop"],
}


@pytest.mark.parametrize("name", JSON)
def test_json_keeps_its_keys(name, tmp_path, monkeypatch, port):
    for recording in ("closed", "killed"):
        shutil.copytree(STORED / recording, tmp_path / recording)
    monkeypatch.chdir(tmp_path)
    where = ["--port", port] if name.startswith("replay") else []
    assert_kept(f"json-{name}", shape(opmctl_json(*JSON[name], *where)))
