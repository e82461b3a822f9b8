"""Calibration, PID, limits and the stages of nulling. No I/O and no clock."""
