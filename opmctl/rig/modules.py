"""Which of the settings under `[daq.modules]` have a channel to act on."""

from collections import defaultdict
from collections.abc import Iterator

from opmctl.errors import suggest
from opmctl.rig.schema import ModuleSettings, Rig
from opmctl.rig.terminals import module_entry_key, module_key, module_of
from opmctl.rig.wiring import inputs, outputs, sensor_channels

_ACTS_ON = {
    "terminal_mode": "analogue input",
    "module_limit_kS_per_s": "analogue input",
    "sensor_range_V": "sensor",
    "trigger_range_V": "analogue trigger",
    "output_range_V": "coil",
    "output_step_V": "coil",
}


def module_problems(rig: Rig) -> Iterator[str]:
    uses = _uses(rig)
    seen: dict[str, str] = {}
    for name, settings in rig.daq.modules.items():
        place, key = f"daq > modules > {name}", module_entry_key(name)
        if key not in uses:
            terminals = [wire.terminal for wire in inputs(rig)] + [t for _, t in outputs(rig)]
            mend = suggest(name, map(module_of, terminals))
            yield f"{place}: no channel is on a module of that name. {mend}"
        elif key in seen:
            yield f'{place}: is the same module as "{seen[key]}". Join the two tables.'
        elif not settings.given:
            yield f"{place}: sets nothing. Remove it, or set one of: {', '.join(_ACTS_ON)}."
        else:
            for setting in settings.given:
                if _ACTS_ON[setting] not in uses[key]:
                    yield (
                        f"{place} > {setting}: does nothing, because no {_ACTS_ON[setting]} is "
                        "on that module. Remove it."
                    )
        seen.setdefault(key, name)


def without_idle_settings(rig: Rig) -> Rig:
    """For a rig whose channels have been replaced."""
    uses, modules = _uses(rig), {}
    for name, settings in rig.daq.modules.items():
        used = uses.get(module_entry_key(name), set())
        if kept := {key: value for key, value in settings.given.items() if _ACTS_ON[key] in used}:
            modules[name] = ModuleSettings.model_validate(kept)
    return rig.model_copy(update={"daq": rig.daq.model_copy(update={"modules": modules})})


def _uses(rig: Rig) -> dict[str, set[str]]:
    """What is wired to each module."""
    uses: dict[str, set[str]] = defaultdict(set)
    n_sensors = len(sensor_channels(rig))
    for row, wire in enumerate(inputs(rig)):
        analogue = {"analogue input", "sensor" if row < n_sensors else "analogue trigger"}
        uses[module_key(wire.terminal)] |= {"line"} if wire.digital else analogue
    for _, terminal in outputs(rig):
        uses[module_key(terminal)].add("coil")
    return dict(uses)
