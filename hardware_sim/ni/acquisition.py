"""Clocked input: the rate, the converter, the host buffer, and reads that wait or fail."""

from collections import Counter

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.converters import quantise
from hardware_sim.ni.catalogue import Code, Refusal, coerced_rate
from hardware_sim.ni.chassis import Chassis
from hardware_sim.ni.tasks import Task

_CONVERSION_S = 14e-6  # from one channel of a multiplexed module to the next
_LOGIC_HIGH_V = 2.0


class ClockedTask(Task):
    """Any task may be given a clock, so the library makes every task one of these."""

    def __init__(self, chassis: Chassis, name: str) -> None:
        super().__init__(chassis, name)
        self.rate = 0.0
        self.buffer_size = 0
        self.available = 0
        self._finite: int | None = None
        self._acquired = 0
        self._overflowed = False
        self._buffer: list[Array] = []

    def set_clock(self, source: str, rate: float, continuous: bool, n_samples: int) -> None:
        kinds = {channel.model.kind for channel in self.channels}
        if source != (f"/{self.chassis.name}/ai/SampleClock" if "di" in kinds else ""):
            raise Refusal(Code.NO_ROUTE, f'The clock source "{source}" cannot be routed.')
        counts = Counter(channel.module for channel in self.channels)
        for channel in self.channels:
            model = channel.model
            shared = counts[channel.module] if model.multiplexed else 1
            if model.kind == "ai" and rate > model.max_rate / shared:
                raise Refusal(Code.TOO_FAST, f"{channel.module} cannot convert that fast.")
        self.rate = coerced_rate(rate)
        self._finite = None if continuous else n_samples
        self.buffer_size = max(n_samples, 10_000 if rate <= 10_000 else 100_000)

    def start(self) -> None:
        self.chassis.catch_up()
        super().start()
        if self.rate:
            if abs(self.rate / self.chassis.lab.equipment.sfreq - 1) > 1e-9:
                raise Refusal(Code.STAND_IN_BUG, f"Build the lab at {self.rate!r} Hz.")
            self._buffer, self.available, self._acquired, self._overflowed = [], 0, 0, False
            self._wire_up()
            self.chassis.listeners.append(self._acquire)

    def stop(self) -> None:
        super().stop()
        if self._acquire in self.chassis.listeners:
            self.chassis.listeners.remove(self._acquire)

    def backlog(self) -> int:
        self.require_alive()
        self.chassis.catch_up()
        if self._overflowed:
            raise Refusal(Code.OVERFLOW, "The application cannot keep up with the acquisition.")
        return self.available

    def read(self, n: int, timeout: float) -> Array:
        """(channels, up to n). It is short if the time ran out, and those samples are consumed."""
        if not self.running:
            self.start()  # as NI does, to the surprise of a stray read after a stop
        if self._finite is not None and self._acquired - self.available + n > self._finite:
            raise Refusal(Code.FINITE_TASK_DONE, "The read goes past the last sample.")
        deadline = self.chassis.now() + timeout
        while (missing := n - self.backlog()) > 0 and (left := deadline - self.chassis.now()) > 0:
            self.chassis.let_pass(min(missing / self.rate, left))
        with self.chassis.lock:
            held = np.concatenate([np.zeros((len(self.channels), 0)), *self._buffer], axis=1)
            self._buffer, self.available = [held[:, n:]], max(self.available - n, 0)
        return held[:, :n]

    def _wire_up(self) -> None:
        rows = self.chassis.input_rows
        self._rows = np.array([rows.get(channel.terminal, -1) for channel in self.channels])
        self._limits = np.array([[channel.limit] for channel in self.channels])
        self._previous: Array | None = None
        # How early each channel is converted, in samples, beside the last one of its module.
        totals = Counter(channel.module for channel in self.channels)
        left = totals.copy()
        self._skew = np.zeros((len(self.channels), 1))
        for index, channel in enumerate(self.channels):
            left[channel.module] -= 1
            if channel.model.multiplexed:
                spacing = min(_CONVERSION_S * self.rate, 1 / totals[channel.module])
                self._skew[index] = left[channel.module] * spacing

    def _acquire(self, lab_volts: Array) -> None:
        if self.chassis.clock_stopped or self._overflowed or not self._clocked():
            return
        volts = np.where(self._rows[:, None] >= 0, lab_volts[self._rows], 0.0)
        if self.channels[0].model.kind == "di":
            lines = [[int(channel.terminal.rpartition("line")[2])] for channel in self.channels]
            values = (volts > _LOGIC_HIGH_V) * 2.0 ** np.array(lines)  # each in its own bit
        else:
            first = volts[:, :1] if self._previous is None else self._previous
            self._previous = volts[:, -1:]
            skewed = volts - self._skew * np.diff(volts, prepend=first, axis=1)
            values = quantise(skewed, self._limits)
        self._buffer.append(values)
        self.available += values.shape[1]
        self._acquired += values.shape[1]
        if self.available > self.buffer_size:
            self._overflowed, self._buffer = True, []

    def _clocked(self) -> bool:
        """Digital lines borrow the analogue clock, so they wait for an analogue task to run."""
        holders = list(self.chassis.holders.values())
        return self in holders and any(
            isinstance(holder, Task) and holder.channels[0].model.kind == "ai" for holder in holders
        )
