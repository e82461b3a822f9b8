"""A stand-in for QuSpin's electronics, which speaks their bytes on a real serial device.

QuSpin documents the commands and the status lines, but not the wording of its messages or how long
things take. Those are invented here, so a driver must not depend on them.
"""
