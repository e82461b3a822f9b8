"""OptiTrack's cameras, through Motive's NatNet stream."""
