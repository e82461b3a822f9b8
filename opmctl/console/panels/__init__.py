"""The panels around the traces, one to a file."""
