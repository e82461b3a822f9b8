"""NI's errors in the operator's words."""

import contextlib
from collections.abc import Iterator

import nidaqmx.errors
from nidaqmx.error_codes import DAQmxErrors as Code

from opmctl.common.errors import DeviceError, DeviceLost

WATCHDOG_EXPIRED = (Code.CHASSIS_WATCHDOG_TIMER_EXPIRED, Code.WRITE_FAILED_BECAUSE_WATCHDOG_EXPIRED)

_FELL_BEHIND = "The PC fell behind: close other programs, or raise block_ms."
_MENDS = {
    Code.INVALID_DEVICE_ID: "Compare the device names in the rig file with those in NI MAX.",
    Code.PHYSICAL_CHAN_DOES_NOT_EXIST: "Compare the channel with the module's pin-out.",
    Code.INVALID_ATTRIBUTE_VALUE: "Check the ranges, rate and terminal_mode under [daq].",
    Code.SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO: (
        "Lower rate_Hz, or spread the inputs over more modules."
    ),
    Code.PAL_RESOURCE_RESERVED: "Close the program that is using it: LabVIEW, NI MAX or opmctl.",
    Code.CANT_RESERVE_WATCHDOG_TASK_WHILE_OTHER_TASKS_RESERVED: (
        "Close the program that is using the chassis, or set watchdog_s = 0."
    ),
    Code.SAMPLES_NO_LONGER_AVAILABLE: _FELL_BEHIND,
    Code.INPUT_FIFO_OVERFLOW_2: _FELL_BEHIND,
    **dict.fromkeys(WATCHDOG_EXPIRED, "The chassis has set the coils to zero."),
}


@contextlib.contextmanager
def translated(doing: str, kind: type[DeviceError] = DeviceError) -> Iterator[None]:
    try:
        yield
    except (nidaqmx.errors.DaqNotFoundError, nidaqmx.errors.DaqNotSupportedError):
        raise DeviceError(
            "NI-DAQmx is missing. Install NI's driver from ni.com/downloads (Windows or Linux), "
            "or run without hardware by adding --sim still."
        ) from None
    except nidaqmx.errors.DaqError as error:
        cause = str(error).strip().split("\n")[0]
        mend = _MENDS.get(error.error_code, "Check the DAQ's cables and power.")
        raise kind(f"NI error {error.error_code} while {doing}: {cause} {mend}") from None
    except nidaqmx.errors.Error as error:
        raise kind(f"NI-DAQmx failed while {doing}: {error}") from None


def while_running(doing: str) -> contextlib.AbstractContextManager[None]:
    """Once a scan is under way, any error is worth a fresh start: there is no second take."""
    return translated(doing, DeviceLost)
