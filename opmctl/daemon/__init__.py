"""Joins devices, nulling, recording and streaming into a running system."""
