"""A stand-in for Motive's NatNet server. It serves unicast, on loopback only."""
