"""The `DAQmx...` functions, and how to put them under the `nidaqmx` package."""

import contextlib
import itertools
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from nidaqmx._lib import DaqFunctionImporter, lib_importer
from nidaqmx.utils import unflatten_channel_string

from hardware_sim.ni.acquisition import ClockedTask
from hardware_sim.ni.c_interface import CLibrary, array_at, exported, give
from hardware_sim.ni.catalogue import MODELS, Code, Refusal
from hardware_sim.ni.chassis import Chassis
from hardware_sim.ni.tasks import Task, Watchdog

Kind = TypeVar("Kind", bound=Task)
Value = str | float | list[float]

_CONTINUOUS = 10123
_CHANNEL_LISTS = {0x231E: "ai", 0x231F: "ao", 0x2320: "di"}


@contextlib.contextmanager
def installed(chassis: Chassis) -> Iterator["Library"]:
    """While this lasts, `nidaqmx` talks to `chassis`."""
    library = Library(chassis)
    functions = DaqFunctionImporter(CLibrary(library, library.call))
    hooks = {"_windll": functions, "_cdll": functions, "_encoding": "utf-8"}
    saved = {name: getattr(lib_importer, name) for name in hooks}
    vars(lib_importer).update(hooks)
    try:
        yield library
    finally:
        vars(lib_importer).update(saved)


class Library:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self.tasks: dict[int, Task] = {}
        self._handles = itertools.count(1)
        self._last_error = ""

    def call(self, function: Callable[..., Any], arguments: list[Any]) -> int:
        """An exception cannot cross C, so each one becomes a status."""
        try:
            return function(*arguments) or 0
        except Refusal as refusal:
            self._last_error = str(refusal)
            return refusal.code
        except Exception:  # noqa: BLE001
            self._last_error = " ".join(traceback.format_exc().split())[-1900:]
            return Code.STAND_IN_BUG

    @exported("GetExtendedErrorInfo", "pu")
    def error_text(self, address: int, size: int) -> int:
        return give(self._last_error, address, size)

    @exported("CreateTask", "sp")
    def create_task(self, name: str, address: int) -> None:
        self._register(ClockedTask(self._chassis, name or "_unnamedTask"), address)

    @exported("StartTask", "p")
    def start(self, handle: int) -> None:
        with self._chassis.lock:
            self._task(handle, Task).start()

    @exported("StopTask", "p")
    def stop(self, handle: int) -> None:
        with self._chassis.lock:
            self._task(handle, Task).stop()

    @exported("ClearTask", "p")
    def clear(self, handle: int) -> None:
        self.stop(handle)
        del self.tasks[handle]

    @exported("CreateAIVoltageChan", "pssiddis")
    def add_input(
        self, handle: int, terminal: str, _: str, mode: int, low: float, high: float, *__: object
    ) -> None:
        self._task(handle, Task).add_channel(terminal, "ai", max(-low, high), mode)

    @exported("CreateAOVoltageChan", "pssddis")
    def add_output(
        self, handle: int, terminal: str, _: str, low: float, high: float, *__: object
    ) -> None:
        self._task(handle, Task).add_channel(terminal, "ao", max(-low, high))

    @exported("CreateDIChan", "pssi")
    def add_line(self, handle: int, terminal: str, *_: object) -> None:
        self._task(handle, Task).add_channel(terminal, "di")

    @exported("CfgSampClkTiming", "psdiiq")
    def set_clock(self, handle: int, source: str, rate: float, _: int, mode: int, n: int) -> None:
        self._task(handle, ClockedTask).set_clock(source, rate, mode == _CONTINUOUS, n)

    @exported("SetBufferAttribute", "piu")
    def set_buffer_size(self, handle: int, _: int, size: int) -> None:
        self._task(handle, ClockedTask).buffer_size = size

    @exported("ReadAnalogF64", "pidipupp")
    def read_volts(self, *arguments: Any) -> None:
        self._read(np.float64, *arguments[:-1])

    @exported("ReadDigitalU32", "pidipupp")
    def read_lines(self, *arguments: Any) -> None:
        self._read(np.uint32, *arguments[:-1])

    @exported("WriteAnalogF64", "piudippp")
    def write(self, handle: int, n: int, auto_start: int, *rest: Any) -> None:
        _timeout, _layout, address, count_address, _reserved = rest
        task = self._task(handle, Task)
        if n != 1:
            raise Refusal(Code.BAD_VALUE, "Output without a clock takes one sample at a time.")
        with self._chassis.lock:
            task.write(array_at(address, np.float64, len(task.channels)), bool(auto_start))
        give(1, count_address, 0)

    @exported("CreateWatchdogTimerTaskEx", "sspd")
    def create_watchdog(self, device: str, _: str, address: int, timeout: float) -> None:
        self._register(Watchdog(self._chassis, device, timeout), address)

    @exported("CfgWatchdogAOExpirStates", "psppu")
    def set_expiry_states(self, handle: int, names: str, address: int, _: int, n: int) -> None:
        terminals = [
            self._chassis.find_channel(t, "ao")[0] for t in unflatten_channel_string(names)
        ]
        volts = array_at(address, np.float64, n).tolist()
        self._task(handle, Watchdog).states = dict(zip(terminals, volts, strict=True))

    @exported("ControlWatchdogTask", "pi")
    def feed_watchdog(self, handle: int, _: int) -> None:
        with self._chassis.lock:
            self._task(handle, Watchdog).feed()

    @exported("ResetDevice", "s")
    def reset(self, device: str) -> None:
        self._chassis.require_plugged()
        if device != self._chassis.name:
            raise Refusal(Code.NO_SUCH_DEVICE, f"There is no chassis {device}.")
        self._chassis.reset()

    @exported("GetSystemInfoAttribute", "ipu")
    def system_attribute(self, attribute: int, address: int, size: int) -> int:
        chassis = self._chassis
        devices = ", ".join([chassis.name, *chassis.modules]) if chassis.plugged else ""
        values: dict[int, Value] = {0x1272: 25, 0x1923: 0, 0x2F22: 0, 0x193B: devices}
        return _answer(values, attribute, address, size)

    @exported("GetDeviceAttribute", "sipu")
    def device_attribute(self, device: str, attribute: int, address: int, size: int) -> int:
        chassis = self._chassis
        values: dict[int, Value] = dict.fromkeys(_CHANNEL_LISTS, "")
        if device == chassis.name:
            chassis.require_plugged()
            return _answer({**values, 0x0631: chassis.product}, attribute, address, size)
        module, _ = chassis.find_module(device)
        model = MODELS[chassis.modules[module]]
        for key, kind in _CHANNEL_LISTS.items():
            values[key] = ", ".join(model.channels(module)) if kind == model.kind else ""
        values |= {0x0631: chassis.modules[module], 0x29B7: chassis.name}
        if model.kind == "ai":
            values |= {0x298D: model.max_rate, 0x298F: int(not model.multiplexed)}
        return _answer(values, attribute, address, size)

    @exported("GetTaskAttribute", "pipu")
    def task_attribute(self, handle: int, attribute: int, address: int, size: int) -> int:
        task = self._task(handle, Task)
        names = ", ".join(channel.terminal for channel in task.channels)
        return _answer({0x1276: task.name, 0x1273: names}, attribute, address, size)

    @exported("GetChanAttribute", "psipu")
    def channel_attribute(
        self, handle: int, name: str, attribute: int, address: int, size: int
    ) -> int:
        terminal, _ = self._chassis.find_channel(name, "ai")
        limit = next(c.limit for c in self._task(handle, Task).channels if c.terminal == terminal)
        return _answer({0x17DD: limit, 0x17DE: -limit}, attribute, address, size)

    @exported("GetTimingAttribute", "pip")
    def timing_attribute(self, handle: int, attribute: int, address: int) -> int:
        return _answer({0x1344: self._task(handle, ClockedTask).rate}, attribute, address, 0)

    @exported("GetReadAttribute", "pip")
    def read_attribute(self, handle: int, attribute: int, address: int) -> int:
        task = self._task(handle, ClockedTask)
        values = {0x217B: len(task.channels)} | dict.fromkeys((0x1223, 0x31E8), task.backlog())
        return _answer(values, attribute, address, 0)

    @exported("GetWriteAttribute", "pip")
    def write_attribute(self, handle: int, attribute: int, address: int) -> int:
        return _answer({0x217E: len(self._task(handle, Task).channels)}, attribute, address, 0)

    def _read(self, dtype: type[np.generic], handle: int, n: int, *rest: Any) -> None:
        timeout, _layout, address, size, count_address = rest
        task = self._task(handle, ClockedTask)
        if size < n * len(task.channels):
            raise Refusal(Code.BUFFER_TOO_SMALL, "The array is too small for the samples.")
        values = task.read(n, timeout)
        # NI does not say how a short read is laid out. Packing it is the more awkward choice.
        array_at(address, dtype, size)[: values.size] = values.ravel()
        give(values.shape[1], count_address, 0)
        if values.shape[1] < n:
            raise Refusal(Code.TIMED_OUT, "Some of the samples have not been acquired yet.")

    def _register(self, task: Task, address: int) -> None:
        handle = next(self._handles)
        self.tasks[handle] = task
        array_at(address, np.uintp, 1)[0] = handle

    def _task(self, handle: int, kind: type[Kind]) -> Kind:
        task = self.tasks.get(handle)
        if not isinstance(task, kind):
            raise Refusal(Code.INVALID_TASK, "The task is invalid or does not exist.")
        return task


def _answer(values: Mapping[int, Value], attribute: int, address: int, size: int) -> int:
    if attribute not in values:
        raise Refusal(Code.NO_SUCH_ATTRIBUTE, f"The attribute {attribute:#x} does not apply.")
    return give(values[attribute], address, size)
