"""QuSpin QZFM sensors, through `pyserial`."""
