"""A stand-in for QuSpin's electronics, which speaks their bytes on a real serial device.

There are two dialects, since the firmware of only one generation is known: see `triaxial` and
`talkative`. A driver has to work with both.
"""
