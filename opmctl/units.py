"""Inside opmctl everything is in SI units. These convert at its edges."""

MILLI = 1e-3
NANO = 1e-9
PICO = 1e-12
FEMTO = 1e-15
