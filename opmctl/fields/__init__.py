"""Field terms, harmonics, frames, poses and coil models: arithmetic alone."""
