"""Keeping the null on a head that moves: the helmet measures the field, the tracker its place."""
