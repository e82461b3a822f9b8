"""A shielded room with coils, sensors and a head in it, simulated from the physics.

This package imports nothing from `opmctl` and has its own field code, so that a sign error on one
side cannot be cancelled by the same error on the other.

Room frame: origin at the centre of the coils, x the way the subject faces, y up, z to the
subject's right. Units are SI.
"""
