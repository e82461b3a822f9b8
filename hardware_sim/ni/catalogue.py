"""The hardware that the stand-in knows, and the error codes that it gives."""

from dataclasses import dataclass
from enum import IntEnum

RSE, NRSE, DIFFERENTIAL, DEFAULT_TERMINALS = 10083, 10078, 10106, -1
TIMEBASE_HZ = 80e6
CHASSIS_WITH_WATCHDOG = ("cDAQ-9185", "cDAQ-9189")


@dataclass(frozen=True)
class Model:
    kind: str  # "ai", "ao" or "di"
    n_channels: int
    ranges: tuple[float, ...] = ()
    terminal_modes: tuple[int, ...] = ()
    max_rate: float = 0.0
    multiplexed: bool = False  # then `max_rate` is shared between the channels

    def channels(self, module: str) -> list[str]:
        stem = "port0/line" if self.kind == "di" else self.kind
        return [f"{module}/{stem}{index}" for index in range(self.n_channels)]


MODELS = {
    "NI 9205": Model("ai", 32, (0.2, 1.0, 5.0, 10.0), (RSE, NRSE, DIFFERENTIAL), 250e3, True),
    "NI 9220": Model("ai", 16, (10.0,), (DIFFERENTIAL,), 100e3),
    "NI 9263": Model("ao", 4, (10.0,)),
    "NI 9264": Model("ao", 16, (10.0,)),
    "NI 9401": Model("di", 8),
}


def coerced_rate(asked: float) -> float:
    """The divisor is truncated, so the rate can only go up."""
    return TIMEBASE_HZ / int(TIMEBASE_HZ / asked)


class Code(IntEnum):
    RESERVED = -50103
    ABORTED = -88709
    NO_ROUTE = -89120
    BAD_VALUE = -200077
    TOO_FAST = -200081
    INVALID_TASK = -200088
    NO_SUCH_CHANNEL = -200170
    NO_SUCH_DEVICE = -200220
    BUFFER_TOO_SMALL = -200229
    FINITE_TASK_DONE = -200278
    OVERFLOW = -200279
    TIMED_OUT = -200284
    NO_SUCH_ATTRIBUTE = -200452
    NO_CHANNELS = -200478
    CHANNEL_IN_TASK = -200489
    MIXED_TYPES = -200559
    BAD_OUTPUT = -200561
    NO_WATCHDOG = -200662
    WRITE_AFTER_WATCHDOG = -200678
    NOT_STARTED = -200846
    UNREACHABLE = -201003
    WATCHDOG_NOT_FIRST = -201477
    WATCHDOG_EXPIRED = -201478
    STAND_IN_BUG = -50150


class Refusal(Exception):
    def __init__(self, code: Code, text: str) -> None:
        super().__init__(text)
        self.code = code
