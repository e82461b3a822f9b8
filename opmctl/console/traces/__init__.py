"""The stacked traces."""
