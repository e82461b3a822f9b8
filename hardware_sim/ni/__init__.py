"""A stand-in for NI's C library, with a CompactDAQ chassis wired to the simulated lab.

The real `nidaqmx` package runs on top of it, so its argument checks and error mapping are tested.
"""
