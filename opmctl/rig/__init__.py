"""What is wired where: the validated rig file, helmet tables and field terms."""
