"""A QZFM's analogue output."""

from collections.abc import Iterator

from opmctl.errors import BadArgument
from opmctl.rig.schema import Rig

VOLTS_PER_TESLA = 2.7e9
USABLE_V = 4.05  # it is linear enough up to here: 1.5 nT at the usual gain
GAINS = {0.33: 1 / 3, 1.0: 1.0, 3.0: 3.0}  # QuSpin's names for its settings, and the true ratios

_CHOICES = "should be 0.33, 1 or 3, as set on the sensor"


class QzfmOutput:
    """What the driver and the simulated sensors have in common."""

    usable_volts = USABLE_V

    @staticmethod
    def volts_per_tesla(gain: float) -> float:
        if gain not in GAINS:
            raise BadArgument(f"gain: {_CHOICES} (found {gain:g}).")
        return VOLTS_PER_TESLA * GAINS[gain]

    @staticmethod
    def rig_problems(rig: Rig) -> Iterator[str]:
        default = rig.sensor_defaults.gain
        if default not in GAINS:
            yield f"sensor_defaults > gain: {_CHOICES} (found {default:g})."
        for sensor in rig.sensors:
            if sensor.gain not in (*GAINS, default):
                yield f'sensors "{sensor.name}" > gain: {_CHOICES} (found {sensor.gain:g}).'
