"""From a rig file to a checked rig that needs no other file, and back."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import tomli_w

from opmctl.errors import suggest
from opmctl.fields.frames import LengthUnit, head_centre
from opmctl.rig.checks import find_problems
from opmctl.rig.helmet import Slot, read_helmet
from opmctl.rig.modules import without_idle_settings
from opmctl.rig.schema import FORMAT_VERSION, Axis, Rig, Sensor
from opmctl.rig.shipped import locate
from opmctl.textfiles.settings import named_file, problems_in, read_toml, refuse_newer, validate
from opmctl.units import MILLI


def load_rig(
    name_or_path: str | Path, more: Callable[[Rig], Iterable[str]] = lambda rig: ()
) -> Rig:
    """`more` finds the problems that only a driver can."""
    path = locate("rig", name_or_path)
    content = read_toml(path)
    refuse_newer(content, FORMAT_VERSION, path)
    rig = validate(Rig, content, path)
    defaults = rig.sensor_defaults.model_dump()
    sensors = [
        sensor.model_copy(update={k: defaults[k] for k in set(defaults) - sensor.model_fields_set})
        for sensor in rig.sensors
    ]
    rig = rig.model_copy(update={"sensors": sensors})
    return checked(_place_sensors(rig, path), path, more)


def rig_as_toml(rig: Rig) -> str:
    """Every setting spelt out, so that later changes of a default cannot alter its meaning."""
    content = rig.model_dump(exclude_none=True)
    if not rig.daq.modules:
        del content["daq"]["modules"]  # so that a release without that key can read the file
    if not rig.trigger_codes:
        del content["trigger_codes"]
    if not rig.daq.rate_Hz:
        del content["daq"]["rate_Hz"]
    return tomli_w.dumps(content)


def with_helmet(rig: Rig, table: Path, units: LengthUnit | None = None) -> Rig:
    """For simulation: every channel of `table`, centred on the head, as the scalp sensors."""
    slots = read_helmet(table, units, "--helmet-units")
    centre = head_centre(np.array([slot.position_mm for slot in slots]) * MILLI) / MILLI
    scalp = [
        {
            **rig.sensor_defaults.model_dump(),
            "name": slot.name,
            "position_mm": (slot.position_mm - centre).tolist(),
            "axes": {
                label: {
                    "input": f"helmet{index}/{label}",
                    "direction": direction.tolist(),
                    "channel": slot.channels[label],
                }
                for label, direction in slot.directions.items()
            },
        }
        for index, slot in enumerate(slots)
    ]
    references = [sensor for sensor in rig.sensors if sensor.role == "reference"]
    sensors = [validate(Sensor, sensor, table) for sensor in scalp] + references
    rig = rig.model_copy(update={"sensors": sensors, "gradiometers": []})
    return checked(without_idle_settings(rig), table)


def checked(rig: Rig, source: object, more: Callable[[Rig], Iterable[str]] = lambda rig: ()) -> Rig:
    if problems := [*find_problems(rig), *more(rig)]:
        raise problems_in(source, problems)
    return rig


def _place_sensors(rig: Rig, path: Path) -> Rig:
    """Fill in positions and directions from the helmet table. Those in the rig file win."""
    if rig.helmet is None:
        for sensor in rig.sensors:
            if sensor.slot and not sensor.placed:
                problem = f'sensors "{sensor.name}" has a slot, but there is no [helmet] table.'
                raise problems_in(path, [f"{problem} Add one, or remove the slot."])
        return rig
    if not rig.sensors:
        raise problems_in(path, ["[helmet] places only sensors that are listed. Add [[sensors]]."])
    table = read_helmet(
        named_file(path, rig.helmet.table), rig.helmet.units, "units under [helmet]"
    )
    slots = {slot.name.casefold(): slot for slot in table}
    sensors, problems = [], []
    for sensor in rig.sensors:
        wanted = sensor.slot or sensor.name
        slot = slots.get(wanted.casefold())
        if sensor.placed or (sensor.role == "reference" and not sensor.slot):
            sensors.append(sensor)
        elif slot is None:
            mend = suggest(wanted, (slot.name for slot in table))
            problems.append(f'sensors "{sensor.name}": the helmet has no slot "{wanted}". {mend}')
        elif missing := set(sensor.axes) - set(slot.directions):
            problems.append(
                f'sensors "{sensor.name}": the helmet has no {min(missing)} axis in "{slot.name}". '
                "Add it to the table, or remove the axis."
            )
        else:
            sensors.append(_in_slot(sensor, slot))
    if problems:
        raise problems_in(path, problems)
    return rig.model_copy(update={"sensors": sensors, "helmet": None})


def _in_slot(sensor: Sensor, slot: Slot) -> Sensor:
    axes: dict[str, Axis] = {
        label: axis.model_copy(
            update={
                "direction": axis.direction or slot.directions[label].tolist(),
                "response": axis.response
                if "response" in axis.model_fields_set
                else slot.gains[label],
            }
        )
        for label, axis in sensor.axes.items()
    }
    position = sensor.position_mm or slot.position_mm.tolist()
    return sensor.model_copy(update={"axes": axes, "position_mm": position})
