"""Whether one NI module has the channels, terminal mode, ranges and rate that a rig asks of it."""

from collections.abc import Iterable, Iterator, Sequence

from opmctl.commissioning.findings import Finding
from opmctl.devices.ni.survey import Module
from opmctl.rig.schema import Rig
from opmctl.rig.terminals import module_key, module_table, terminal_key
from opmctl.rig.wiring import Input, inputs, outputs

_OVER_RANGE = 1.1  # NI may give a range a little wider than its nominal one
_MOST_NAMED = 4


def check_module(rig: Rig, module: Module) -> Iterator[Finding]:
    key = module_key(module.name)
    wires = [wire for wire in inputs(rig) if module_key(wire.terminal) == key]
    coils = [(name, terminal) for name, terminal in outputs(rig) if module_key(terminal) == key]
    analogue = [wire for wire in wires if not wire.digital]
    lines = [(wire.name, wire.terminal) for wire in wires if wire.digital]
    yield from _check_channels([(w.name, w.terminal) for w in analogue], module.inputs, "inputs")
    yield from _check_channels(lines, module.lines, "lines")
    yield from _check_channels(coils, module.outputs, "outputs")
    for name, terminal in lines:
        if terminal_key(terminal) in map(terminal_key, module.static_lines):
            clocked = [line for line in module.lines if line not in module.static_lines]
            mend = f"one of {_span(clocked)}, or to " if clocked else ""
            yield _failure(
                f'"{name}" is on {terminal}, which takes no sample clock. '
                f"Move it to {mend}an analogue input."
            )
    if analogue and module.inputs:
        yield from _check_mode(rig, module, analogue)
        yield from _check_input_ranges(rig, module, analogue)
        yield from _check_rate(rig, module, len(analogue))
    if coils and module.output_ranges:
        asked = rig.daq.of(module.name).output_range_V
        yield from _check_reach(module, "output_range_V", asked, module.output_ranges)


def named(names: Iterable[str]) -> str:
    quoted = [f'"{name}"' for name in names]
    more = f" and {len(quoted) - _MOST_NAMED} more" if len(quoted) > _MOST_NAMED else ""
    return ", ".join(quoted[:_MOST_NAMED]) + more


def _check_channels(
    wires: Sequence[tuple[str, str]], offered: Sequence[str], kind: str
) -> Iterator[Finding]:
    known = set(map(terminal_key, offered))
    for name, terminal in wires:
        if terminal_key(terminal) not in known:
            has = f"{kind} {_span(offered)}" if offered else f"no {kind}"
            yield _failure(f'"{name}" is on {terminal}, but that module has {has}. Move it.')


def _check_mode(rig: Rig, module: Module, wires: Sequence[Input]) -> Iterator[Finding]:
    mode = rig.daq.of(module.name).terminal_mode
    modes = {terminal_key(terminal): own for terminal, own in module.modes.items() if own}
    lacking = [wire for wire in wires if mode not in modes.get(terminal_key(wire.terminal), [mode])]
    if not lacking:
        return
    others = " or ".join(f'"{other}"' for other in modes[terminal_key(lacking[0].terminal)])
    mend = f"terminal_mode = {others} under {module_table(module.name)}, and wire it so."
    if able := [t.partition("/")[2] for t, own in module.modes.items() if mode in own]:
        yield _failure(
            f"{module.name} is {mode} only on {', '.join(able)}. "
            f"Move {named(wire.name for wire in lacking)} there, or set {mend}"
        )
    else:
        yield _failure(f'{module.name} ({module.product}) has no "{mode}" mode. Set {mend}')


def _check_input_ranges(rig: Rig, module: Module, wires: Sequence[Input]) -> Iterator[Finding]:
    if not (ranges := module.input_ranges):
        return
    triggers = {trigger.name for trigger in rig.triggers}
    keys = {
        "trigger_range_V" if wire.name in triggers else "sensor_range_V": wire.range_volts
        for wire in wires
    }
    for key, asked in keys.items():
        yield from _check_reach(module, key, asked, ranges)
        taken = next((volts for volts in ranges if volts >= asked), asked)
        if taken > _OVER_RANGE * asked:
            message = (
                f"{module.name} ({module.product}) has no ±{asked:g} V range, so NI takes "
                f"±{taken:g} V, with coarser steps. If that will do, set {key} = {taken:g} "
                f"under {module_table(module.name)}."
            )
            yield Finding("channels", "warn", message)


def _check_reach(
    module: Module, key: str, asked: float, ranges: Sequence[float]
) -> Iterator[Finding]:
    if asked > ranges[-1]:
        yield _failure(
            f"{module.name} ({module.product}) reaches ±{ranges[-1]:g} V, not ±{asked:g} V. "
            f"Set {key} to at most {ranges[-1]:g} under {module_table(module.name)}."
        )


def _check_rate(rig: Rig, module: Module, n_inputs: int) -> Iterator[Finding]:
    fastest = module.max_rate / (1 if module.simultaneous else n_inputs)
    # NI lets a single channel go faster than the figure for several, so it is left to judge that.
    if 0 < fastest < rig.daq.rate_Hz and (n_inputs > 1 or module.simultaneous):
        spread = "" if module.simultaneous else ", or spread the inputs over more modules"
        yield _failure(
            f"{module.name} ({module.product}) reads its {n_inputs} inputs at {int(fastest)} Hz "
            f"at most. Lower rate_Hz{spread}."
        )
    elif rig.daq.rate_Hz < module.min_rate:
        message = (
            f"{module.name} ({module.product}) goes no slower than {module.min_rate:.0f} Hz, so NI "
            "raises the rate, and blocks come sooner than block_ms says. Raise rate_Hz."
        )
        yield Finding("channels", "warn", message)


def _span(terminals: Sequence[str]) -> str:
    return f"{terminals[0]} to {terminals[-1]}"


def _failure(message: str) -> Finding:
    return Finding("channels", "fail", message)
