"""What is wired where: the validated rig file and helmet tables."""
