"""A first rig file: a copy of a shipped one, or one drafted from the devices at hand."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from opmctl.commissioning.channel_choice import Choice, choose_channels
from opmctl.devices.ni.survey import Module
from opmctl.errors import InputError
from opmctl.rig.shipped import locate
from opmctl.rig.terminals import module_of, module_table
from opmctl.textfiles.text import name_problem, read_text

_TERMS = ("Bx", "By", "Bz", "dBx/dz", "dBz/dz")
# Two pairs behind the head: the place, and the direction of Y. Each Z reads along x.
_REFERENCES = [([-150, y, z], d) for z in (150, -150) for y, d in ((8, [0, 1, 0]), (-8, [0, 0, 1]))]


def copy_rig(source: str, target: Path) -> dict[Path, str]:
    """The files to write: the rig under its new name, and its helmet table if it has one."""
    path = locate("rig", source)
    text = re.sub(r"(?m)^name *=.*", lambda _: f"name = {_name(target)}", read_text(path), count=1)
    if table := re.search(r'(?m)^table *= *("([^"]+)")', text):
        copy = target.with_suffix(Path(table[2]).suffix)
        text = text[: table.start(1)] + _quoted(copy.name) + text[table.end(1) :]
        return {target: text, copy: read_text(path.parent / table[2])}
    return {target: text}


def draft_rig(modules: Sequence[Module], ports: Sequence[str], target: Path) -> dict[Path, str]:
    choice = choose_channels(modules, len(_TERMS))
    return {target: "\n".join(_lines(modules, choice, ports, target))}


def write_new(files: dict[Path, str]) -> None:
    for path in files:
        if path.exists():
            raise InputError(f"{path} exists already, and is left as it is. Choose another name.")
    for path, text in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _lines(
    modules: Sequence[Module], choice: Choice, ports: Sequence[str], target: Path
) -> Iterator[str]:
    free = [terminal for module in choice.inputs for terminal in module.terminals]
    outputs = choice.outputs
    n_sensors = len(ports) or 5
    references = _REFERENCES if outputs and n_sensors > 4 and len(free) > 8 else []
    n_scalp = min(n_sensors - len(references), len(free) - 2 * len(references))
    n_channels = n_scalp + 2 * len(references)

    left_out = list(choice.left_out)
    if unwired := ports[n_scalp + len(references) :]:
        left_out.append(f"The sensors on {', '.join(unwired)}: no input is left for them.")
    if n_channels == len(free):
        left_out.append("A trigger: no analogue input is left for one.")
    if outputs and not references:
        left_out.append("References, which coils need: there are too few sensors or inputs.")
    if terms := _TERMS[len(outputs) :]:
        left_out.append(f"The coils {', '.join(terms)}: no output is left for them.")

    yield "# A draft. Which sensor is on which wire is a guess: correct it."
    yield "# Every key is explained in docs/rig-files.md. Found:"
    yield from (f"#   {module.name}: {module.product}" for module in modules if module.product)
    yield f"#   serial ports with QuSpin's USB bridge: {', '.join(ports) or 'none'}"
    if left_out:
        yield "# Left out (see docs/ni.md):"
        yield from (_comment(reason, "#   ", "#     ") for reason in left_out)
    yield f"format_version = 1\nname = {_name(target)}\n"
    yield from _daq_lines(choice, free[:n_channels], free[n_channels : n_channels + 1])
    yield "[sensor_defaults]\ngeneration = 2\ngain = 1  # 0.33, 1 or 3\n"

    yield '[nulling]\nat = "head"  # where the field is nulled: "head" or "references"\n'

    serial = [f"serial_port = {_quoted(port)}" for port in ports]
    serial = serial or ['# serial_port = "COM3"  # without one, you zero it by hand'] * n_sensors
    yield "# Scalp sensors. Give each a position_mm and a direction, or name a [helmet] table.\n"
    for index in range(n_scalp):
        yield f'[[sensors]]\nname = "S{index + 1:02d}"\n{serial.pop(0)}'
        yield f"axes.Z = {{ input = {_quoted(free.pop(0))} }}\n"
    if references:
        yield "# References. Measure where yours are: x the way the subject faces, y up, z right.\n"
    for number, (position, y_direction) in enumerate(references, start=1):
        yield f'[[sensors]]\nname = "R{number}"\nrole = "reference"\n{serial.pop(0)}'
        yield f"position_mm = {position}"
        yield f"axes.Y = {{ input = {_quoted(free.pop(0))}, direction = {y_direction} }}"
        yield f"axes.Z = {{ input = {_quoted(free.pop(0))}, direction = [1, 0, 0] }}\n"
    if free:
        yield f'[[triggers]]\nname = "TRIG1"\ninput = {_quoted(free[0])}\n'

    if outputs:
        yield "# The coils are commented out, because only you know what is safe for them."
        yield "# Fill in each ? from the amplifier's and the coil's documents, then remove the #.\n"
    for term, output in zip(_TERMS, outputs, strict=False):
        strength = "nT_per_m_per_mA" if "/" in term else "nT_per_mA"
        yield f'# [[coils]]\n# name = "{term}"\n# term = "{term}"\n# output = {_quoted(output)}'
        yield f"# mA_per_V = ?\n# {strength} = ?\n# limit_mA = ?\n# slew_mA_per_s = ?\n"


def _daq_lines(choice: Choice, sensors: Sequence[str], triggers: Sequence[str]) -> Iterator[str]:
    """The first module's settings, then what differs for each of the others."""
    first, *others = choice.inputs
    yield (
        f'[daq]\nbackend = "ni"\nrate_Hz = {choice.rate_Hz}'
        "  # at 1000, there is a false line at 77 Hz"
    )
    for key, value in first.settings.items():
        note = "  # how the inputs are wired" if key == "terminal_mode" else ""
        yield _setting(key, value) + note
    if choice.outputs:
        yield _setting("output_range_V", choice.output_range_V)
    yield "mains_Hz = 50\n"

    carriers = {"sensor_range_V": sensors, "trigger_range_V": triggers}
    for module in others:
        table = module_table(module.name)
        differs = {k: v for k, v in module.settings.items() if v != first.settings[k]}
        # A setting with no channel to act on is an error, so those stay in a comment.
        active = [
            key
            for key in differs
            if module.name in map(module_of, carriers.get(key, [*sensors, *triggers]))
        ]
        if active:
            yield "\n".join([table, *(_setting(key, differs[key]) for key in active)])
        if idle := [_setting(key, value) for key, value in differs.items() if key not in active]:
            yield f"# If you move channels to {module.name}, add what they need under {table}:"
            yield f"#   {'; '.join(idle)}"
        if differs:
            yield ""


def _setting(key: str, value: str | float) -> str:
    return f"{key} = {_quoted(value) if isinstance(value, str) else repr(value).removesuffix('.0')}"


def _comment(text: str, first: str, later: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def _name(target: Path) -> str:
    if problem := name_problem(target.stem):
        raise InputError(f"{target}: the rig is named after its file, and {problem}.")
    return _quoted(target.stem)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # a JSON string is also a TOML one
