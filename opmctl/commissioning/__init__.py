"""Setting a rig up: writing its file, and checking it against the hardware."""
