"""Current dipoles in a spherical head, which moves with the helmet, and what they do in a task."""
