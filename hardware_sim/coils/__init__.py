"""Bi-planar coils: their design, and the field that their wires make."""
