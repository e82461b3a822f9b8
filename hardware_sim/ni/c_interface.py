"""Python methods as real C function pointers, so that `ctypes` converts and checks as it would."""

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Method = TypeVar("Method", bound=Callable[..., int | None])

_C_TYPES = {
    "p": ctypes.c_void_p,
    "s": ctypes.c_char_p,
    "i": ctypes.c_int32,
    "u": ctypes.c_uint32,
    "q": ctypes.c_uint64,
    "d": ctypes.c_double,
}

# Like the functions of a loaded library, these start without `argtypes`; nidaqmx assigns them.
_Function: Any = type(
    "_Function",
    (ctypes._CFuncPtr,),  # type: ignore[attr-defined,unused-ignore]
    {"_flags_": ctypes.CDLL._func_flags_, "_restype_": ctypes.c_int32},
)


def exported(name: str, signature: str) -> Callable[[Method], Method]:
    """Marks a method as the C function `DAQmx<name>`, with a letter for each argument's type."""

    def mark(method: Method) -> Method:
        method.c_export = f"DAQmx{name}", signature  # type: ignore[attr-defined]
        return method

    return mark


class CLibrary:
    """Has an attribute for each exported method of `api`. `call` runs one, giving its status."""

    def __init__(self, api: object, call: Callable[[Callable[..., Any], list[Any]], int]) -> None:
        self._callbacks = []  # a C pointer does not keep its callback alive
        for attribute in dir(type(api)):
            method = getattr(api, attribute)
            if export := getattr(method, "c_export", None):
                name, signature = export

                def body(*arguments: Any, method: Any = method) -> int:
                    return call(
                        method, [a.decode() if isinstance(a, bytes) else a for a in arguments]
                    )

                prototype = ctypes.CFUNCTYPE(ctypes.c_int32, *(_C_TYPES[c] for c in signature))
                self._callbacks.append(prototype(body))
                address = ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value
                setattr(self, name, _Function(address))


def array_at(address: int, dtype: type[np.generic], size: int) -> NDArray[Any]:
    memory = (ctypes.c_char * (size * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memoryview(memory), dtype)


def give(value: str | float | list[float], address: int, size: int) -> int:
    """Answer a getter. Text and arrays are asked for twice: first with size 0, for their size."""
    if isinstance(value, int | float):
        array_at(address, np.uint32 if isinstance(value, int) else np.float64, 1)[0] = value
        return 0
    if isinstance(value, str):
        items: NDArray[Any] = np.frombuffer(value.encode() + b"\0", np.uint8)
    else:
        items = np.array(value, dtype=np.float64)
    if size == 0:
        return len(items)
    array_at(address, items.dtype.type, size)[: len(items)] = items[:size]
    return 0
