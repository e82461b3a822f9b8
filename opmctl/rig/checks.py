"""What can be wrong with a rig although each of its keys is right."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from opmctl.errors import suggest
from opmctl.rig.modules import module_problems
from opmctl.rig.schema import Rig
from opmctl.rig.terminals import module_of, module_table, terminal_key
from opmctl.rig.wiring import inputs, outputs, sensor_channels

# Twice the sensors' 130 Hz bandwidth, and far above the fastest published rig.
MIN_RATE_HZ = 260
MAX_RATE_HZ = 100_000
MAX_SAMPLES_PER_S = 50_000_000
_MAX_SKEW_DEG = 15
_HEAD_MM = 150


def find_problems(rig: Rig) -> list[str]:
    return [
        *_missing(rig),
        *_repeats(rig),
        *module_problems(rig),
        *_rate(rig),
        *_geometry(rig),
        *_following(rig),
        *_ranges(rig),
        *_serial(rig),
        *_pairs(rig),
        *_codes(rig),
    ]


def _reads_ni(rig: Rig) -> bool:
    """Another backend may describe its own channels, and has its own names and limits."""
    return rig.daq.backend.casefold() == "ni"


def _codes(rig: Rig) -> Iterator[str]:
    """Another backend may bring triggers of its own, which may carry whole codes."""
    lines = sum(1 << bit for bit, trigger in enumerate(rig.triggers) if not trigger.button)
    for code, name in rig.trigger_codes.items() if _reads_ni(rig) else ():
        if int(code) & ~lines:
            yield (
                f'trigger_codes > {code}: "{name}" needs a line that is missing or is a button. '
                "The first of the [[triggers]] counts 1, the second 2, the third 4, and so on."
            )


def _missing(rig: Rig) -> Iterator[str]:
    if _reads_ni(rig) and "rate_Hz" not in rig.daq.model_fields_set:
        yield 'daq: the key "rate_Hz" is missing. Add it.'
    if _reads_ni(rig) and not rig.sensors:
        yield 'the key "sensors" is missing. Add at least one [[sensors]].'


def _repeats(rig: Rig) -> Iterator[str]:
    wires = [(i.terminal, i.name) for i in inputs(rig)] + [(t, name) for name, t in outputs(rig)]
    first_user: dict[str, str] = {}
    for terminal, name in wires:
        if (other := first_user.get(terminal_key(terminal))) is not None:
            yield (
                f'the channel "{terminal}" is used twice, by "{other}" and by "{name}". '
                "Move one of them to a free channel."
            )
        first_user.setdefault(terminal_key(terminal), name)
        if re.search(r"[:,]", terminal) and (_reads_ni(rig) or (name, terminal) in outputs(rig)):
            yield f'"{name}" is wired to "{terminal}". Name one channel, not a range or a list.'
    sensors = _repeated(sensor.name for sensor in rig.sensors)
    for name in sensors or _repeated(
        [*(name for _, name in wires), *(g.name for g in rig.gradiometers)]
    ):
        yield f'the name "{name}" is used twice. Rename one of them.'
    for slot in _repeated(sensor.slot for sensor in rig.sensors if sensor.slot):
        yield f'two sensors are in the slot "{slot}". Correct one of them.'


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _rate(rig: Rig) -> Iterator[str]:
    rate = rig.daq.rate_Hz
    if "rate_Hz" not in rig.daq.model_fields_set:
        return
    least = MIN_RATE_HZ if _reads_ni(rig) or rig.coils else 10
    if not least <= rate <= MAX_RATE_HZ:
        yield (
            f"daq > rate_Hz: {rate:g} is impossible. Use from {MIN_RATE_HZ} (twice the sensors' "
            f"bandwidth) to {MAX_RATE_HZ}; 1200 and 6000 are usual."
        )
        return
    if rate * len(inputs(rig)) > MAX_SAMPLES_PER_S:
        most = MAX_SAMPLES_PER_S // len(inputs(rig))
        yield f"daq > rate_Hz: {rate:g} is too much for so many channels. Use at most {most}."
    if not _reads_ni(rig):
        return
    modules: dict[str, list[str]] = {}  # as spelt: counting them as one would refuse older files
    for wire in inputs(rig):
        if not wire.digital:
            modules.setdefault(module_of(wire.terminal), []).append(wire.terminal)
    limits = [(rig.daq.of(own[0]).module_limit_kS_per_s, own) for own in modules.values()]
    # The slowest alone, since the rate that suits it suits them all.
    for limit, own in sorted(limits, key=lambda item: item[0] / len(item[1]))[:1]:
        if rate > (fastest := limit * 1000 / len(own)):
            yield (
                f"daq > rate_Hz: {rate:g} is too fast for the {len(own)} inputs of "
                f"{module_of(own[0])}, which share {limit:g} kS/s. Use at most {int(fastest)}, "
                "spread the inputs over more modules, or raise module_limit_kS_per_s under "
                f"{module_table(own[0])} if the module is faster."
            )


def _geometry(rig: Rig) -> Iterator[str]:
    references = [sensor for sensor in rig.sensors if sensor.role == "reference"]
    if rig.steered_by_references and not references:
        yield 'coils need references to steer them. Give some sensors role = "reference".'
    for sensor in references:
        if rig.steered_by_references and not sensor.placed:
            yield (
                f'sensors "{sensor.name}": a reference that steers coils needs position_mm, '
                "and a direction for each axis. Add them, in the room's frame."
            )
    for _, group in itertools.groupby(sensor_channels(rig), lambda channel: channel.sensor_index):
        for one, other in itertools.combinations(group, 2):
            cosine = np.dot(one.direction or (0, 0, 0), other.direction or (0, 0, 0))
            if abs(cosine) > np.sin(np.radians(_MAX_SKEW_DEG)):
                yield (
                    f'sensors "{one.sensor.name}": the axes {one.label} and {other.label} are '
                    "not at right angles. Correct their directions."
                )


def _following(rig: Rig) -> Iterator[str]:
    matrix = rig.has_matrix_coils
    if not (matrix or rig.nulling.mode == "follow"):
        return
    what = "coils that are given by corners_mm need" if matrix else 'mode = "follow" needs'
    if not rig.coils:
        yield f"nulling > {what} coils. Add them, or remove the mode."
    if rig.tracker is None:
        yield f"{what} a head tracker. Add a [tracker] table."
    if not any(sensor.role == "scalp" and sensor.placed for sensor in rig.sensors):
        yield f"{what} scalp sensors with positions and directions. Add a [helmet] table."
    if matrix and rig.nulling.mode == "track":
        yield 'nulling > mode: no references steer these coils. Use "follow" or "hold".'
    reach = np.array(rig.nulling.volume_mm) + _HEAD_MM
    for coil in rig.coils:
        corners = np.array(coil.corners_mm or [[np.inf] * 3])
        if (np.abs(corners) < reach).all(axis=1).any():
            yield (
                f'coils "{coil.name}" > corners_mm: a head within volume_mm would touch it. Give '
                "them in millimetres from the centre of the coils, or make volume_mm smaller."
            )
            break


def _ranges(rig: Rig) -> Iterator[str]:
    for coil in rig.coils:
        reach = rig.daq.of(coil.output).output_range_V
        most = coil.mA_per_V * reach
        if coil.limit_mA > most:
            yield (
                f'coils "{coil.name}" > limit_mA: {coil.limit_mA:g} is beyond the output, which '
                f"reaches {reach:g} V. Use at most {most:g}, or correct mA_per_V or output_range_V."
            )
        if coil.fine and not 0.001 <= coil.fine.mA_per_V / coil.mA_per_V <= 0.5:
            yield f'coils "{coil.name}" > fine > mA_per_V: must be 0.001 to 0.5 of the coil\'s.'
    for trigger in rig.triggers:
        reach = rig.daq.of(trigger.input).trigger_range_V
        if trigger.threshold_V >= reach:
            yield (
                f'triggers "{trigger.name}" > threshold_V: {trigger.threshold_V:g} is never '
                f"reached. Use less than trigger_range_V, {reach:g}."
            )
    for wire in inputs(rig)[: len(sensor_channels(rig))]:
        if wire.digital:
            yield f'"{wire.name}" is on the digital line {wire.terminal}. Use an analogue input.'
    if 0 < rig.daq.watchdog_s < 3:
        yield "daq > watchdog_s: is so short that a slow read would trip it. Use 3 or more, or 0."


def _serial(rig: Rig) -> Iterator[str]:
    for port in _repeated(s.serial_port.casefold() for s in rig.sensors if s.serial_port):
        users = [s for s in rig.sensors if (s.serial_port or "").casefold() == port]
        names = " and ".join(f'"{sensor.name}"' for sensor in users)
        yield f'the serial port "{users[0].serial_port}" is used by {names}. Each needs its own.'
    references = [sensor for sensor in rig.sensors if sensor.role == "reference"]
    without = [sensor.name for sensor in references if not sensor.serial_port]
    if rig.coils and 0 < len(without) < len(references):
        yield f"give a serial_port to every reference or to none. Without: {', '.join(without)}."


def _pairs(rig: Rig) -> Iterator[str]:
    names = [channel.name for channel in sensor_channels(rig)]
    for pair in rig.gradiometers if names else ():  # or else once the source has named them
        for name in (name for name in (pair.plus, pair.minus) if name not in names):
            yield f'gradiometers "{pair.name}": no channel is "{name}". {suggest(name, names)}'
