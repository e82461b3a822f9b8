"""NI's errors in the operator's words."""

import contextlib
from collections.abc import Iterator

import nidaqmx.errors
from nidaqmx.error_codes import DAQmxErrors as Code

from opmctl.common.errors import DeviceError

_MENDS = {
    Code.INVALID_DEVICE_ID: "Compare the device names in the rig file with those in NI MAX.",
    Code.PHYSICAL_CHAN_DOES_NOT_EXIST: "Compare the channel with the module's pin-out.",
    Code.INVALID_ATTRIBUTE_VALUE: "Check the ranges, rate and terminal_mode under [daq].",
    Code.SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO: (
        "Lower rate_Hz, or spread the inputs over more modules."
    ),
    Code.PAL_RESOURCE_RESERVED: "Close the program that is using it: LabVIEW, NI MAX or opmctl.",
    Code.SAMPLES_NO_LONGER_AVAILABLE: "The PC fell behind: close other programs or raise block_ms.",
}


@contextlib.contextmanager
def translated(doing: str) -> Iterator[None]:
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
        raise DeviceError(f"NI error {error.error_code} while {doing}: {cause} {mend}") from None
    except nidaqmx.errors.Error as error:
        raise DeviceError(f"NI-DAQmx failed while {doing}: {error}") from None
