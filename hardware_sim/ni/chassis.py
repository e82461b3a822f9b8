"""The hardware: modules, wires to the lab, the passing of time, and what can go wrong."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.converters import quantise
from hardware_sim.lab import Lab
from hardware_sim.ni.catalogue import MODELS, Code, Model, Refusal

_OUTPUT_FULL_SCALE = 10.5
_STEP_S = 0.02  # the most that passes between checks on the watchdog


class Chassis:
    """Unless it is `paced` by the real clock, time passes only in reads and in `let_pass`."""

    def __init__(
        self,
        lab: Lab,
        modules: Mapping[str, str],
        inputs: Sequence[str],
        outputs: Sequence[str],
        *,
        name: str = "cDAQ1",
        product: str = "cDAQ-9178",
        paced: bool = False,
        outputs_file: Path | None = None,
    ) -> None:
        """`inputs` and `outputs` are the terminals that the lab's signals and coils are wired to.

        In `outputs_file` the output voltages outlive the process, as they do in a real chassis.
        """
        self.lab, self.modules, self.name, self.product = lab, dict(modules), name, product
        self.lock = threading.RLock()
        self.input_rows = {terminal: row for row, terminal in enumerate(inputs)}
        self._output_rows = {terminal: row for row, terminal in enumerate(outputs)}
        self.outputs: Array = np.zeros(len(outputs))
        if outputs_file:
            self.outputs = np.memmap(
                outputs_file, float, "r+" if outputs_file.exists() else "w+", shape=len(outputs)
            )
        self.lab.drive(np.array(self.outputs))
        self.history: deque[tuple[float, Array]] = deque(maxlen=200_000)  # of the outputs
        self.listeners: list[Callable[[Array], None]] = []  # are given the lab's volts
        self.holders: dict[str, object] = {}  # who has reserved each module
        self.session = 0  # tasks from an earlier one are dead
        self.plugged = True
        self.clock_stopped = False
        self.watchdog_deadline: float | None = None
        self.watchdog_states: dict[str, float] = {}
        self.watchdog_expired = False
        self._zero = time.perf_counter() if paced else None

    def now(self) -> float:
        return self.lab.time if self._zero is None else time.perf_counter() - self._zero

    def let_pass(self, seconds: float) -> None:
        if self._zero is None:
            self._advance(max(1, round(seconds * self.lab.equipment.sfreq)))
        else:
            time.sleep(seconds)
            self.catch_up()

    def catch_up(self) -> None:
        if self._zero is not None:
            with self.lock:
                self._advance(int(self.now() * self.lab.equipment.sfreq) - self.lab.n_samples)

    def unplug(self) -> None:
        """The outputs hold: the chassis has its own power."""
        with self.lock:
            self.plugged = False
            self._end_session()

    def plug_in(self) -> None:
        self.plugged = True

    def reset(self) -> None:
        with self.lock:
            self._end_session()
            self.watchdog_deadline, self.watchdog_expired = None, False
            self.set_outputs(dict.fromkeys(self._output_rows, 0.0))

    def require_plugged(self) -> None:
        if not self.plugged:
            raise Refusal(Code.UNREACHABLE, f"Device {self.name} cannot be accessed.")

    def find_module(self, name: str) -> tuple[str, Model]:
        self.require_plugged()
        for module, product in self.modules.items():
            if module.casefold() == name.casefold():
                return module, MODELS[product]
        raise Refusal(Code.NO_SUCH_DEVICE, f"There is no device {name}.")

    def find_channel(self, terminal: str, kind: str) -> tuple[str, Model]:
        """The terminal as NI spells it, and its module's model."""
        name, _, rest = terminal.lstrip("/").partition("/")
        module, model = self.find_module(name)
        terminal = f"{module}/{rest.casefold()}"
        if model.kind != kind or terminal not in model.channels(module):
            raise Refusal(Code.NO_SUCH_CHANNEL, f"There is no such channel as {terminal}.")
        return terminal, model

    def set_outputs(self, volts: Mapping[str, float]) -> None:
        for terminal, value in volts.items():
            if terminal in self._output_rows:
                self.outputs[self._output_rows[terminal]] = value
        self.outputs[:] = quantise(self.outputs, _OUTPUT_FULL_SCALE)
        self.history.append((self.lab.time, np.array(self.outputs)))
        self.lab.drive(np.array(self.outputs))

    def _end_session(self) -> None:
        self.session += 1
        self.holders.clear()

    def _advance(self, n: int) -> None:
        most = round(_STEP_S * self.lab.equipment.sfreq)
        for done in range(0, n, most):
            with self.lock:
                volts = self.lab.sample(min(most, n - done))
                if self.watchdog_deadline is not None and self.lab.time > self.watchdog_deadline:
                    self.watchdog_deadline, self.watchdog_expired = None, True
                    self.set_outputs(self.watchdog_states)
                for listener in list(self.listeners):
                    listener(volts)
