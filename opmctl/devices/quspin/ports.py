"""Finding and opening the sensors' serial ports."""

import errno

import serial
from serial.tools import list_ports

from opmctl.devices.quspin.lines import BAUD
from opmctl.errors import DeviceError

_FTDI_FT232R = (0x0403, 0x6001)
# pyserial reports a time-out even for a write that went through, if this thread was kept waiting.
_WRITE_TIMEOUT_S = 2.0


def likely_ports() -> list[str]:
    """Those with the USB bridge that QuSpin uses. Other instruments use it too."""
    return [p.device for p in sorted(list_ports.comports()) if (p.vid, p.pid) == _FTDI_FT232R]


def open_port(name: str) -> serial.Serial:
    """8N1 without flow control, and reads that never wait."""
    try:
        return serial.Serial(name, BAUD, timeout=0, write_timeout=_WRITE_TIMEOUT_S, exclusive=True)
    except (OSError, ValueError) as error:
        code, text = getattr(error, "errno", None), str(error)
        if code == errno.EACCES:
            mend = "Add this user to the group that owns it, usually dialout."
        elif code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in text:
            mend = "Close the program that has it, such as QuSpin's own."
        else:
            mend = f"Is it plugged in? Likely ports: {', '.join(likely_ports()) or 'none'}."
        raise DeviceError(f"cannot be reached on {name}. {mend}") from None
